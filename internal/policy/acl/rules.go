package acl

import (
	"fmt"
	"net/netip"
	"slices"
)

// Verdict says whether a client is admitted, or why not.
type Verdict uint8

// The verdicts. The last four name the limit that was reached.
const (
	Admitted Verdict = iota
	Blocked
	DeniedPrefix
	DeniedCountry
	Unlisted
	SourceFlows
	ServiceFlows
	SourcePackets
	ServicePackets
)

// Rules are the lists of one scope: the whole balancer, or a service. The
// longest prefix decides, with deny winning a tie; failing that, the country.
type Rules struct {
	Allow, Deny                   []*List
	AllowCountries, DenyCountries []Country
	DenyUnlisted                  bool
}

// ruleMatch is the rule that decided: an entry of a list, a country or neither.
type ruleMatch struct {
	list *List
	entry
	country Country
	verdict Verdict
}

func (f *ruleMatch) takeLonger(lists []*List, client netip.Addr, verdict Verdict) {
	for _, list := range lists {
		if e, ok := list.entries.Lookup(client); ok && (f.list == nil || e.bits > f.bits) {
			f.list, f.entry, f.verdict = list, e, verdict
		}
	}
}

func (r *Rules) find(client netip.Addr, geoIP *GeoIP) (f ruleMatch) {
	if r == nil {
		return f
	}
	f.takeLonger(r.Deny, client, DeniedPrefix)
	f.takeLonger(r.Allow, client, Admitted)
	if f.list != nil {
		return f
	}
	if len(r.DenyCountries)+len(r.AllowCountries) > 0 {
		if country := geoIP.locate(client); slices.Contains(r.DenyCountries, country) {
			return ruleMatch{country: country, verdict: DeniedCountry}
		} else if slices.Contains(r.AllowCountries, country) {
			return ruleMatch{country: country}
		}
	}
	if r.DenyUnlisted {
		f.verdict = Unlisted
	}
	return f
}

// DeniesByPrefix reports whether a denied prefix decides a client's fate.
func (r *Rules) DeniesByPrefix(client netip.Addr) bool {
	var f ruleMatch
	f.takeLonger(r.Deny, client, DeniedPrefix)
	f.takeLonger(r.Allow, client, Admitted)
	return f.verdict == DeniedPrefix
}

// describe returns "" if no rule matched.
func (f *ruleMatch) describe(client netip.Addr, scope string) string {
	action := "allow"
	if f.verdict != Admitted {
		action = "deny"
	}
	switch {
	case f.list != nil:
		return fmt.Sprintf("%s %s %s (%s:%d)", action, netip.PrefixFrom(client, int(f.bits)).Masked(), scope, f.list.file, f.line)
	case f.country != Country{}:
		return fmt.Sprintf("%s country %s %s", action, f.country, scope)
	case f.verdict == Unlisted:
		return "deny unlisted clients " + scope
	}
	return ""
}
