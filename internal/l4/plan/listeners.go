package plan

import (
	"slices"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

// listenerKey is all about a listener that its flows depend on. A service that
// changes any of it gets a new listener, and the old one drains.
type listenerKey struct {
	config.Listen
	proto   uint8
	mode    snapshot.Mode
	pool    string
	tunnel  packet.Tunnel
	guePort uint16
	proxy   bool
}

var modes = map[config.Mode]snapshot.Mode{
	config.ModeNAT: snapshot.NAT, config.ModeFullNAT: snapshot.FullNAT, config.ModeDSR: snapshot.DSR,
	config.ModeIPIP: snapshot.Tunnel, config.ModeGRE: snapshot.Tunnel, config.ModeGUE: snapshot.Tunnel,
}

var tunnels = map[config.Mode]packet.Tunnel{config.ModeIPIP: packet.IPIP, config.ModeGRE: packet.GRE, config.ModeGUE: packet.GUE}

func keyOf(s *config.Service, listen config.Listen) listenerKey {
	b := listenerKey{
		Listen: listen, proto: packet.TCP, mode: modes[s.Mode], pool: s.Pool,
		tunnel: tunnels[s.Mode], guePort: s.GUEPort, proxy: s.ProxyProtocol,
	}
	if s.Protocol == config.UDP {
		b.proto = packet.UDP
	}
	return b
}

type listener struct {
	listenerKey
	id           uint16
	service      *config.Service
	drainTimeout time.Duration
	baseline     workerio.Traffic // the ID's counters when it became ours
	tcpCaps      snapshot.BackendTCPCaps

	retired         bool
	deadline        time.Time
	retirePublished bool // the workers know that it is retired, so its flows only get fewer
	ended           bool
	replacedBy      string    // the service that has its address since it retired, if any
	rules           *acl.Gate // the last that it had in the configuration
}

// listeners gives each binding an ID for as long as it is configured or has flows.
type listeners struct {
	counts workerio.Counters
	byID   []*listener
	byKey  map[listenerKey]*listener
	free   []uint16
	// pastTraffic is the traffic of each service's forgotten listeners.
	pastTraffic map[string]admin.Traffic
}

func newListeners(counts workerio.Counters) listeners {
	return listeners{counts: counts, byKey: map[listenerKey]*listener{}, pastTraffic: map[string]admin.Traffic{}}
}

func (ls *listeners) all(yield func(*listener) bool) {
	for _, l := range ls.byID {
		if l != nil && !yield(l) {
			return
		}
	}
}

func (ls *listeners) configure(cfg *config.Config, now time.Time) {
	drainTimeouts := map[string]time.Duration{}
	for _, pool := range cfg.Pools {
		drainTimeouts[pool.Name] = pool.DrainTimeout
	}
	configured := map[*listener]bool{}
	for i := range cfg.Services {
		service := &cfg.Services[i]
		for _, listen := range service.Listen {
			l := ls.findOrAdd(keyOf(service, listen))
			if l.service != nil && l.service.Name != service.Name {
				ls.foldTraffic(l)
			}
			l.service, l.drainTimeout = service, drainTimeouts[l.pool]
			l.retired, l.retirePublished, l.ended = false, false, false
			configured[l] = true
		}
	}
	for l := range ls.all {
		if configured[l] || l.retired {
			continue
		}
		if timeout, ok := drainTimeouts[l.pool]; ok {
			l.drainTimeout = timeout
		}
		l.retired, l.deadline = true, now.Add(l.drainTimeout)
	}
	ls.findReplacements()
}

func (ls *listeners) findOrAdd(b listenerKey) *listener {
	if l := ls.byKey[b]; l != nil {
		return l
	}
	l := &listener{listenerKey: b, id: uint16(len(ls.byID))}
	if last := len(ls.free) - 1; last >= 0 {
		l.id, ls.free = ls.free[last], ls.free[:last]
	} else {
		ls.byID = append(ls.byID, nil)
	}
	l.baseline, _ = ls.counts.Listener(l.id)
	ls.byID[l.id], ls.byKey[b] = l, l
	return l
}

// foldTraffic leaves a listener's traffic so far with its service, whose counters must not go back.
func (ls *listeners) foldTraffic(l *listener) {
	total, _ := ls.counts.Listener(l.id)
	ls.pastTraffic[l.service.Name], l.baseline = addTraffic(ls.pastTraffic[l.service.Name], total, l.baseline), total
}

func (ls *listeners) drained(l *listener) bool {
	if !l.retirePublished {
		return false
	}
	_, flows := ls.counts.Listener(l.id)
	return flows == 0
}

func (l *listener) overdue(now time.Time) bool { return l.retired && !now.Before(l.deadline) }

func (ls *listeners) due(now time.Time) bool {
	return slices.ContainsFunc(ls.byID, func(l *listener) bool {
		return l != nil && (ls.drained(l) || l.overdue(now) != l.ended)
	})
}

// advance moves retired listeners towards their end, for a plan that is about
// to be published. It reports whether any was forgotten.
func (ls *listeners) advance(now time.Time) (forgot bool) {
	for l := range ls.all {
		if !ls.drained(l) {
			l.retirePublished, l.ended = l.retired, l.overdue(now)
			continue
		}
		ls.foldTraffic(l)
		delete(ls.byKey, l.listenerKey)
		ls.byID[l.id], ls.free, forgot = nil, append(ls.free, l.id), true
	}
	if forgot {
		kept := map[string]admin.Traffic{}
		for l := range ls.all {
			kept[l.service.Name] = ls.pastTraffic[l.service.Name]
		}
		ls.pastTraffic = kept
	}
	return forgot
}
