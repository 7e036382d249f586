package backendhost

import (
	"net/netip"
	"slices"
)

// setup lists the changes that one VIP needs in one mode.
type setup struct {
	Mode  Mode       `json:"mode"`
	VIP   netip.Addr `json:"vip"`
	Needs []change   `json:"needs"`
}

func removeSetups(setups []setup, mode Mode, vips []netip.Addr) []setup {
	return slices.DeleteFunc(slices.Clone(setups), func(s setup) bool {
		return (mode == "" || s.Mode == mode) && (len(vips) == 0 || slices.Contains(vips, s.VIP))
	})
}

// mergeNeeds returns the changes of all setups, in order and without duplicates.
// Filters on the same interface become one filter with all their rules.
func mergeNeeds(setups []setup) (needs []change) {
	indexes := map[string]int{}
	for _, s := range setups {
		for _, c := range s.Needs {
			i, seen := indexes[c.String()]
			switch {
			case !seen:
				indexes[c.String()] = len(needs)
				needs = append(needs, c)
			case c.Filter != nil:
				needs[i].Filter = &filter{c.Filter.Interface, slices.Concat(needs[i].Filter.Rules, c.Filter.Rules)}
			}
		}
	}
	return needs
}
