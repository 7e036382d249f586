package plan

import "slices"

// BackendNames lists the backends of a service, or for "" those of all pools, as they are written.
func (p *Plan) BackendNames(service string) (names []string) {
	pools := map[string]bool{}
	for _, l := range p.HostState.Saved.Listeners {
		if l.Service == service {
			pools[l.Pool] = true
		}
	}
	for _, m := range p.view.Members {
		if m != nil && (service == "" || pools[m.Pool]) {
			names = append(names, m.Name)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}
