package diff

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"reflect"
	"slices"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/policy/acl"
)

// maxPrefixes is how many of a list's added or removed prefixes are named.
const maxPrefixes = 10

// compareAccess compares lists by their prefixes alone, and ignores which file and
// line each came from.
func (d *differ) compareAccess(a, b acl.Config) {
	d.compareRules("", a.Global, b.Global)
	names := slices.AppendSeq(slices.Collect(maps.Keys(a.Services)), maps.Keys(b.Services))
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		was, is, key := a.Services[name], b.Services[name], "services."+name
		d.compareRules(key, was.Rules, is.Rules)
		d.compareLimits(key+".rate_limits.", was.Limits, is.Limits)
	}
	d.compare("geoip_file", reflect.ValueOf(a.GeoIP), reflect.ValueOf(b.GeoIP))
}

func (d *differ) compareLimits(prefix string, a, b acl.Limits) {
	d.compareRates(prefix+"flows_per_source", a.Flows.PerSource, b.Flows.PerSource)
	d.compareRates(prefix+"packets_per_source", a.Packets.PerSource, b.Packets.PerSource)
	d.compareRates(prefix+"flows", a.Flows.Total, b.Flows.Total)
	d.compareRates(prefix+"packets", a.Packets.Total, b.Packets.Total)
	d.compare(prefix+"bandwidth", reflect.ValueOf(a.Bandwidth), reflect.ValueOf(b.Bandwidth))
	if a.MaxSources != 0 && b.MaxSources != 0 { // 0 means no limit per source, and that change is shown above
		d.compare(prefix+"max_sources", reflect.ValueOf(a.MaxSources), reflect.ValueOf(b.MaxSources))
	}
}

// compareRates shows no values, since a rate does not keep the file's unit.
func (d *differ) compareRates(key string, a, b acl.Rate) {
	switch {
	case a == b:
	case a == acl.Rate{}:
		d.add(admin.Added, key, "", "")
	case b == acl.Rate{}:
		d.add(admin.Removed, key, "", "")
	default:
		d.add(admin.Changed, key, "", "")
	}
}

func (d *differ) compareRules(key string, a, b *acl.Rules) {
	a, b = cmp.Or(a, &acl.Rules{}), cmp.Or(b, &acl.Rules{})
	d.addPrefixes(admin.Added, join(key, "allow"), acl.Missing(b.Allow, a.Allow))
	d.addPrefixes(admin.Removed, join(key, "allow"), acl.Missing(a.Allow, b.Allow))
	d.addPrefixes(admin.Added, join(key, "deny"), acl.Missing(b.Deny, a.Deny))
	d.addPrefixes(admin.Removed, join(key, "deny"), acl.Missing(a.Deny, b.Deny))
	d.compare(join(key, "allow_countries"), reflect.ValueOf(a.AllowCountries), reflect.ValueOf(b.AllowCountries))
	d.compare(join(key, "deny_countries"), reflect.ValueOf(a.DenyCountries), reflect.ValueOf(b.DenyCountries))
	if action := map[bool]string{false: "allow", true: "deny"}; a.DenyUnlisted != b.DenyUnlisted {
		d.add(admin.Changed, join(key, "unlisted"), action[a.DenyUnlisted], action[b.DenyUnlisted])
	}
}

func (d *differ) addPrefixes(kind, key string, prefixes []netip.Prefix) {
	for _, prefix := range prefixes[:min(len(prefixes), maxPrefixes)] {
		d.add(kind, fmt.Sprintf("%s[%s]", key, prefix), "", "")
	}
	if more := len(prefixes) - maxPrefixes; more > 0 {
		d.add(kind, fmt.Sprintf("%s[%d more]", key, more), "", "")
	}
}
