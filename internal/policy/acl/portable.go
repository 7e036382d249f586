package acl

import (
	"cmp"
	"encoding/json"
	"errors"
	"net/netip"
	"slices"
)

// Portable is a Config that can be sent to another process as JSON. It admits the same clients
// there, and cannot name a rule's file and line. Of the rate limits it has only the bandwidths, which
// bind open connections too.
type Portable Config

// portableConfig is a wire format. Lists is by number, since services may share one.
type portableConfig struct {
	Lists     []packedPrefixes          `json:"lists,omitempty"`
	Countries map[string]packedPrefixes `json:"countries,omitempty"`
	Global    *portableRules            `json:"global,omitempty"`
	Services  map[string]*portableRules `json:"services,omitempty"`
	Bandwidth map[string]Bandwidth      `json:"bandwidth,omitempty"` // by service
}

type portableRules struct {
	Allow          []int     `json:"allow,omitempty"`
	Deny           []int     `json:"deny,omitempty"`
	AllowCountries []Country `json:"allow_countries,omitempty"`
	DenyCountries  []Country `json:"deny_countries,omitempty"`
	DenyUnlisted   bool      `json:"deny_unlisted,omitempty"`
}

// packedPrefixes has, for each prefix, a byte of size and then its binary form.
type packedPrefixes []byte

var errNotPortable = errors.New("the access rules are damaged")

func (p packedPrefixes) with(prefix netip.Prefix) packedPrefixes {
	p, _ = prefix.AppendBinary(append(p, byte(prefix.Addr().BitLen()/8+1))) // it never fails
	return p
}

// each ends early at damage.
func (p packedPrefixes) each(visit func(netip.Prefix)) error {
	for len(p) > 0 {
		var prefix netip.Prefix
		end := min(1+int(p[0]), len(p))
		if err := prefix.UnmarshalBinary(p[1:end]); err != nil || !prefix.IsValid() {
			return errNotPortable
		}
		visit(prefix)
		p = p[end:]
	}
	return nil
}

// MarshalJSON takes time in proportion to the lists.
func (c Portable) MarshalJSON() ([]byte, error) {
	out := portableConfig{Countries: map[string]packedPrefixes{}, Services: map[string]*portableRules{}, Bandwidth: map[string]Bandwidth{}}
	var seen []*List
	number := func(lists []*List) (numbers []int) {
		for _, list := range lists {
			if !slices.Contains(seen, list) {
				var packed packedPrefixes
				for prefix := range list.entries.All() {
					packed = packed.with(prefix)
				}
				seen, out.Lists = append(seen, list), append(out.Lists, packed)
			}
			numbers = append(numbers, slices.Index(seen, list))
		}
		return numbers
	}
	pack := func(r *Rules) *portableRules {
		if r == nil {
			return nil
		}
		return &portableRules{number(r.Allow), number(r.Deny), r.AllowCountries, r.DenyCountries, r.DenyUnlisted}
	}
	out.Global = pack(c.Global)
	for name, service := range c.Services {
		out.Services[name], out.Bandwidth[name] = pack(service.Rules), service.Limits.Bandwidth
	}
	if c.GeoIP != nil {
		for prefix, country := range c.GeoIP.networks.All() {
			out.Countries[country.String()] = out.Countries[country.String()].with(prefix)
		}
	}
	return json.Marshal(out)
}

// UnmarshalJSON builds the tables.
func (c *Portable) UnmarshalJSON(data []byte) (err error) {
	var in portableConfig
	if err := json.Unmarshal(data, &in); err != nil {
		return err
	}
	lists := make([]*List, len(in.Lists))
	for i, packed := range in.Lists {
		lists[i] = NewList("")
		err = cmp.Or(err, packed.each(func(prefix netip.Prefix) { lists[i].Add(prefix, 0) }))
	}
	find := func(numbers []int) (found []*List) {
		for _, n := range numbers {
			if n < 0 || n >= len(lists) {
				err = errNotPortable
				return nil
			}
			found = append(found, lists[n])
		}
		return found
	}
	unpack := func(r *portableRules) *Rules {
		if r == nil {
			return nil
		}
		return &Rules{find(r.Allow), find(r.Deny), r.AllowCountries, r.DenyCountries, r.DenyUnlisted}
	}
	*c = Portable{Global: unpack(in.Global), Services: map[string]Service{}, GeoIP: new(GeoIP)}
	for name, rules := range in.Services {
		c.Services[name] = Service{Rules: unpack(rules), Limits: Limits{Bandwidth: in.Bandwidth[name]}}
	}
	for code, packed := range in.Countries {
		country, _ := ParseCountry(code) // no rule names a bad code
		err = cmp.Or(err, packed.each(func(prefix netip.Prefix) { c.GeoIP.networks.Insert(prefix, country) }))
	}
	return err
}
