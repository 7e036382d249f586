package plan

import (
	"maps"
	"slices"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/worker/workerio"
)

func addTraffic(sum admin.Traffic, total, baseline workerio.Traffic) admin.Traffic {
	sum.FlowsTotal += total.Flows - baseline.Flows
	sum.PacketsIn += total.PacketsIn - baseline.PacketsIn
	sum.BytesIn += total.BytesIn - baseline.BytesIn
	sum.PacketsOut += total.PacketsOut - baseline.PacketsOut
	sum.BytesOut += total.BytesOut - baseline.BytesOut
	return sum
}

// Services describes the configured services and those that still drain.
func (p *Planner) Services() []admin.Service {
	byName := map[string]*admin.Service{}
	type use struct {
		service string
		history *balance.History
	}
	counted := map[use]bool{}
	for l := range p.listeners.all {
		s := byName[l.service.Name]
		if s == nil {
			s = &admin.Service{Name: l.service.Name, Removed: true, Traffic: p.listeners.pastTraffic[l.service.Name]}
			byName[s.Name] = s
		}
		if s.Removed {
			s.Protocol, s.Mode, s.Pool, s.Removed, s.Listen = string(l.service.Protocol), string(l.service.Mode), l.pool, l.retired, nil
			s.Tracking = string(l.service.Tracking)
			for _, listen := range l.service.Listen {
				s.Listen = append(s.Listen, listen.String())
			}
		}
		if u := (use{s.Name, p.historyOf(l)}); !counted[u] {
			s.UnsettledSlots, counted[u] = s.UnsettledSlots+u.history.Unsettled(), true
		}
		total, flows := p.counts.Listener(l.id)
		s.Traffic, s.TrackedFlows = addTraffic(s.Traffic, total, l.baseline), s.TrackedFlows+flows
	}
	services := make([]admin.Service, 0, len(byName))
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		services = append(services, *byName[name])
	}
	return services
}

// FillBackendStatus adds a member's traffic and next hop to its status.
func (p *Planner) FillBackendStatus(plan *Plan, id uint32, b *admin.Backend) {
	if m := plan.member(id); m != nil {
		b.Traffic = addTraffic(admin.Traffic{}, p.counts.Backend(id), p.members[id].baseline)
		b.NextHop = plan.Snapshot.Routes.Describe(m.Addr)
	}
}
