package plan

import (
	"maps"
	"slices"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/worker/workerio"
)

func describeTraffic(t workerio.Traffic) admin.Traffic {
	return admin.Traffic{FlowsTotal: t.Flows, PacketsIn: t.PacketsIn, BytesIn: t.BytesIn, PacketsOut: t.PacketsOut, BytesOut: t.BytesOut}
}

func describeHandshakes(t workerio.Traffic) *admin.Handshakes {
	return &admin.Handshakes{Completed: t.Attempts[workerio.Completed], Failed: t.Attempts[workerio.Failed]}
}

func followsHandshakes(s *config.Service) bool {
	return s.Protocol == config.TCP && s.Tracking != config.TrackOnChange
}

// Services describes the configured services and those that still drain.
func (p *Planner) Services() []admin.Service {
	byName, traffic := map[string]*admin.Service{}, map[string]workerio.Traffic{}
	type use struct {
		service string
		history *balance.History
	}
	counted := map[use]bool{}
	for l := range p.listeners.all {
		s := byName[l.service.Name]
		if s == nil {
			s = &admin.Service{Name: l.service.Name, Removed: true}
			byName[s.Name], traffic[s.Name] = s, p.listeners.pastTraffic[s.Name]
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
		sum := traffic[s.Name].Plus(total.Minus(l.baseline))
		traffic[s.Name], s.TrackedFlows = sum, s.TrackedFlows+flows
		s.Traffic, s.TurnedAway = describeTraffic(sum), sum.Attempts[workerio.TurnedAway]
		if s.Handshakes != nil || followsHandshakes(l.service) {
			s.Handshakes = describeHandshakes(sum)
		}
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
		traffic := p.counts.Backend(id).Minus(p.members[id].baseline)
		b.Traffic = describeTraffic(traffic)
		if use := plan.uses[m.Pool]; use != nil && use.followsHandshakes {
			b.Handshakes = describeHandshakes(traffic)
		}
		b.NextHop = plan.Snapshot.Routes.Describe(m.Addr)
	}
}
