package plan

import (
	"slices"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

// listenerKey is the settings of a listener that its flows depend on. If a service changes any of
// them, it gets a new listener, and the old one drains.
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

// Tunnels has the encapsulation of each tunnel mode.
var Tunnels = map[config.Mode]packet.Tunnel{config.ModeIPIP: packet.IPIP, config.ModeGRE: packet.GRE, config.ModeGUE: packet.GUE}

func keyOf(s *config.Service, listen config.Listen) listenerKey {
	key := listenerKey{
		Listen: listen, proto: packet.TCP, mode: modes[s.Mode], pool: s.Pool,
		tunnel: Tunnels[s.Mode], guePort: s.GUEPort, proxy: s.ProxyProtocol,
	}
	if s.Protocol == config.UDP {
		key.proto = packet.UDP
	}
	return key
}

type listener struct {
	listenerKey
	id           uint16
	service      *config.Service
	drainTimeout time.Duration
	baseline     workerio.Traffic // the ID's counters when this listener got the ID
	tcpCaps      snapshot.BackendTCPCaps
	tracking
	epoch epoch

	// A listener that has left the configuration is retired, and drains until its deadline.
	retired         bool
	deadline        time.Time
	retirePublished bool      // the workers know that it is retired, so it gets no new flows
	ended           bool      // the workers know that its deadline has passed
	replacedBy      string    // the service that now listens on its address, if any
	rules           *acl.Gate // its last access rules while it was configured
}

// listeners gives each listenerKey an ID for as long as it is configured or has flows.
type listeners struct {
	counts workerio.Counters
	byID   []*listener
	byKey  map[listenerKey]*listener
	free   []uint16
	// pastTraffic is, by service, the traffic of listeners that the service no longer has.
	pastTraffic map[string]workerio.Traffic
}

func newListeners(counts workerio.Counters) listeners {
	return listeners{counts: counts, byKey: map[listenerKey]*listener{}, pastTraffic: map[string]workerio.Traffic{}}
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

func (ls *listeners) findOrAdd(key listenerKey) *listener {
	if l := ls.byKey[key]; l != nil {
		return l
	}
	l := &listener{listenerKey: key, id: uint16(len(ls.byID))}
	if last := len(ls.free) - 1; last >= 0 {
		l.id, ls.free = ls.free[last], ls.free[:last]
	} else {
		ls.byID = append(ls.byID, nil)
	}
	l.baseline, _ = ls.counts.Listener(l.id)
	ls.byID[l.id], ls.byKey[key] = l, l
	return l
}

// foldTraffic moves a listener's traffic into its service's pastTraffic, so that the service's
// counters never decrease.
func (ls *listeners) foldTraffic(l *listener) {
	total, _ := ls.counts.Listener(l.id)
	ls.pastTraffic[l.service.Name], l.baseline = ls.pastTraffic[l.service.Name].Plus(total.Minus(l.baseline)), total
}

func (ls *listeners) drained(l *listener) bool {
	if !l.retirePublished || l.leftover != nil {
		return false
	}
	_, flows := ls.counts.Listener(l.id)
	return flows == 0
}

func (l *listener) overlaps(other *listener) bool {
	return other.Addr == l.Addr && other.proto == l.proto && other.FirstPort <= l.LastPort && l.FirstPort <= other.LastPort
}

func (l *listener) overdue(now time.Time) bool { return l.retired && !now.Before(l.deadline) }

func (ls *listeners) due(now time.Time) bool {
	return slices.ContainsFunc(ls.byID, func(l *listener) bool {
		return l != nil && (ls.drained(l) || l.overdue(now) != l.ended)
	})
}

// advance updates the retired listeners for a plan that is about to be published, and deletes
// those that have drained. It reports whether it deleted any.
func (ls *listeners) advance(now time.Time) (deleted bool) {
	for l := range ls.all {
		if !ls.drained(l) {
			l.retirePublished, l.ended = l.retired, l.overdue(now)
			continue
		}
		ls.foldTraffic(l)
		delete(ls.byKey, l.listenerKey)
		ls.byID[l.id], ls.free, deleted = nil, append(ls.free, l.id), true
	}
	if deleted {
		kept := map[string]workerio.Traffic{}
		for l := range ls.all {
			kept[l.service.Name] = ls.pastTraffic[l.service.Name]
		}
		ls.pastTraffic = kept
	}
	return deleted
}
