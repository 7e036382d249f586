package plan

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/worker/snapshot"
)

// Saved is the listeners with their IDs, for a later process. It is a stored format.
type Saved struct {
	Listeners []SavedListener `json:"listeners"`
	SNAT      []netip.Addr    `json:"snat,omitempty"`
	Histories *Histories      `json:"histories,omitempty"`
}

// SavedListener is a listener in the configuration's terms.
type SavedListener struct {
	ID            uint16          `json:"id"`
	Service       string          `json:"service"`
	Addr          netip.Addr      `json:"address"`
	FirstPort     uint16          `json:"first_port"`
	LastPort      uint16          `json:"last_port"`
	Protocol      config.Protocol `json:"protocol"`
	Mode          config.Mode     `json:"mode"`
	Pool          string          `json:"pool"`
	GUEPort       uint16          `json:"gue_port,omitempty"`
	ProxyProtocol bool            `json:"proxy_protocol,omitempty"`
	IdleTimeout   time.Duration   `json:"idle_timeout_ns"`
	DrainTimeout  time.Duration   `json:"drain_timeout_ns"`
	Deadline      time.Time       `json:"deadline,omitzero"` // set once it has left the configuration
}

func (l *listener) save() SavedListener {
	s := l.service
	saved := SavedListener{
		l.id, s.Name, l.Addr, l.FirstPort, l.LastPort, s.Protocol, s.Mode, l.pool,
		s.GUEPort, s.ProxyProtocol, s.IdleTimeout, l.drainTimeout, time.Time{},
	}
	if l.retired {
		saved.Deadline = l.deadline
	}
	return saved
}

func (s *SavedListener) service() *config.Service {
	return &config.Service{
		Name: s.Service, Listen: []config.Listen{{Addr: s.Addr, FirstPort: s.FirstPort, LastPort: s.LastPort}},
		Protocol: s.Protocol, Mode: s.Mode, Pool: s.Pool, GUEPort: s.GUEPort, ProxyProtocol: s.ProxyProtocol,
		IdleTimeout: min(s.IdleTimeout, config.MaxTimeout),
	}
}

func (s *SavedListener) key() listenerKey {
	service := s.service()
	return keyOf(service, service.Listen[0])
}

// Save is what must be stored beside the plan's flows. It is safe for concurrent use.
func (p *Plan) Save() Saved {
	saved := p.HostState.Saved
	saved.Histories = p.Histories()
	return saved
}

func (p *Planner) save() (saved Saved) {
	for l := range p.listeners.all {
		saved.Listeners = append(saved.Listeners, l.save())
	}
	saved.SNAT = slices.SortedFunc(maps.Keys(p.snat), netip.Addr.Compare)
	return saved
}

// LongestTimeout is the longest idle timeout of any listener. No saved flow outlives it.
func (s Saved) LongestTimeout() (longest time.Duration) {
	for _, l := range s.Listeners {
		longest = max(longest, l.IdleTimeout)
	}
	return longest
}

// RestrictTo drops the addresses that cfg no longer has. After a stop of unknown length they may
// belong to another machine.
func (s Saved) RestrictTo(cfg *config.Config) Saved {
	listening := map[netip.Addr]bool{}
	for i := range cfg.Services {
		for _, listen := range cfg.Services[i].Listen {
			listening[listen.Addr] = true
		}
	}
	return Saved{
		slices.DeleteFunc(slices.Clone(s.Listeners), func(l SavedListener) bool { return !listening[l.Addr] }),
		slices.DeleteFunc(slices.Clone(s.SNAT), func(a netip.Addr) bool { return !slices.Contains(cfg.Dataplane.SNAT, a) }),
		s.Histories,
	}
}

// Inherit loads a previous process's listeners. Call it before the first Configure, which then
// treats them as a reload would. The first plan keeps them all, so their flows must be restored
// before the second is built.
func (p *Planner) Inherit(saved Saved) {
	ls := &p.listeners
	for _, s := range saved.Listeners {
		if missing := int(s.ID) + 1 - len(ls.byID); missing > 0 {
			ls.byID = append(ls.byID, make([]*listener, missing)...)
		}
		key := s.key()
		if _, known := modes[s.Mode]; known && s.Addr.IsValid() && s.FirstPort <= s.LastPort && ls.byID[s.ID] == nil && ls.byKey[key] == nil {
			l := &listener{listenerKey: key, id: s.ID, service: s.service(), drainTimeout: s.DrainTimeout, retired: !s.Deadline.IsZero(), deadline: s.Deadline}
			l.mayStray = true
			ls.byID[s.ID], ls.byKey[key] = l, l
		}
	}
	for id, l := range ls.byID {
		if l == nil {
			ls.free = append(ls.free, uint16(id))
		}
	}
	p.InheritHistories(saved.Histories)
	p.inheritedSNAT = slices.DeleteFunc(slices.Clone(saved.SNAT), func(a netip.Addr) bool { return !a.IsValid() })
}

// inheritSNATSources adds the sources that restored flows may use. They get no new flows.
func (p *Planner) inheritSNATSources(sources []snapshot.SNATSource, u *poolUse, backend netip.Addr, hostSources []netip.Addr) []snapshot.SNATSource {
	for group := range u.groupsReaching(backend) {
		for _, addr := range p.inheritedSNAT {
			if group.mode != snapshot.FullNAT || addr.Is4() != backend.Is4() {
				continue
			}
			sources, _ = findOrAddSNATSource(sources, addr, group.proto)
			if p.snat[addr] == nil {
				p.snat[addr] = newSNATAddress(addr, hostSources)
			}
		}
	}
	return sources
}
