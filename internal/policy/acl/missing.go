package acl

import (
	"net/netip"
	"slices"
)

// Missing returns, sorted, the prefixes of some lists that none of the others has.
func Missing(lists, others []*List) (missing []netip.Prefix) {
	for _, list := range lists {
		for prefix := range list.entries.All() {
			if !slices.ContainsFunc(others, func(other *List) bool { return other.Has(prefix) }) {
				missing = append(missing, prefix)
			}
		}
	}
	slices.SortFunc(missing, netip.Prefix.Compare)
	return slices.Compact(missing)
}
