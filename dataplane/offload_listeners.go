package dataplane

import (
	"maps"
	"slices"
	"time"

	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/xdp/flowcache"
)

// Offload gives the XDP program what it needs of a snapshot for packets that have no flow. It
// must come before any worker uses the snapshot: from then on a moved slot's connections have
// flows. It returns how many listeners the program has no room for. The time is the workers'.
func (t *Tables) Offload(snap *snapshot.Snapshot, now time.Duration) (leftOut int) {
	if t.Cache == nil {
		return 0
	}
	if snap.ACL != t.offloadedACL {
		t.offloadedACL = snap.ACL
		t.Cache.ForgetRulings()
	}
	var untracked, onDuty, others []flowcache.Listener
	for _, l := range snap.Listeners {
		if l == nil || l.Picker == nil {
			continue
		}
		if out := offloadedListener(l); l.Untracked {
			untracked = append(untracked, out)
		} else if out.Duties != 0 {
			onDuty = append(onDuty, out)
		} else {
			others = append(others, out)
		}
	}
	all := slices.Concat(untracked, onDuty, others)
	if slices.ContainsFunc(all, func(l flowcache.Listener) bool { return l.Table != nil }) {
		for id := range min(len(snap.Backends), flowcache.MaxBackends) {
			t.Cache.SetBackend(uint32(id), new(offloadedBackend(snap, &snap.Backends[id], now)))
		}
	}
	t.Cache.SetOwnAddresses(snap.Addresses.Own)
	return t.Cache.SetListeners(all)
}

// ServeOffload has the XDP program act on what Offload gives it, from now on.
func (t *Tables) ServeOffload() {
	if t.Cache != nil {
		t.Cache.Serve(t.Cookies.Key(), t.Flows.Seed())
	}
}

func offloadedListener(l *snapshot.Listener) flowcache.Listener {
	out := flowcache.Listener{ID: l.ID, Tunnel: l.Tunnel, GUEPort: l.GUEPort, MaxMSS: l.MaxMSS, Epoch: l.Epoch}
	out.Addr, out.Proto, out.FirstPort, out.LastPort = l.Endpoint()
	add := func(duty flowcache.Duties, applies bool) {
		if applies {
			out.Duties |= duty
		}
	}
	add(flowcache.Untracked, l.Untracked && !l.Gate.LimitsPackets() && !l.Gate.LimitsBandwidth())
	add(flowcache.PassesSYNs, out.Proto == packet.TCP && passesSYNs(l))
	if out.Duties != 0 && l.Picker.Len() == 0 {
		out.Duties = 0
	} else if out.Duties != 0 {
		out.Table = l.Picker
		if l.History.Unsettled() > 0 {
			out.Table = l.History
		}
		add(flowcache.BySource, l.Picker.BySource())
	}
	add(flowcache.SendsCookies, sendsCookies(l))
	add(flowcache.Gated, l.Gate != nil)
	add(flowcache.Limited, l.Gate.LimitsFlows() || l.Gate.LimitsPackets())
	return out
}

func offloadedBackend(snap *snapshot.Snapshot, b *snapshot.Backend, now time.Duration) flowcache.Backend {
	if b.Load == nil || b.State == snapshot.Failing { // it must get no SYN as an earlier owner
		return flowcache.Backend{}
	}
	out := flowcache.Backend{Addr: b.Addr, OnLink: b.OnLink, Hops: []fib.Hop{b.Hop}}
	if b.Multipath {
		out.Hops = snap.Routes.Paths(b.Addr.IP(), flowcache.MaxPaths)
	}
	if b.Endpoint != nil {
		out.Source, out.PathMTU = b.Endpoint.Source, b.Endpoint.MTU(packet.MaxSize, now)
	}
	return out
}

// learnedMTUs lists, by backend, what routers have said of the tunnels' MTUs.
func (e *Engine) learnedMTUs(snap *snapshot.Snapshot) map[int]int {
	learned, now := map[int]int{}, e.Now()
	for id := range snap.Backends {
		if endpoint := snap.Backends[id].Endpoint; endpoint != nil && endpoint.MTU(packet.MaxSize, now) < packet.MaxSize {
			learned[id] = endpoint.MTU(packet.MaxSize, now)
		}
	}
	return learned
}

// NeedsPublish reports whether a tunnel's MTU has changed since the XDP program was told of it.
// Only the goroutine that publishes may call it.
func (e *Engine) NeedsPublish() bool {
	return e.cache != nil && !maps.Equal(e.learnedMTUs(e.current.Load()), e.offloadedMTUs)
}

// LeftOut is how many listeners the XDP program had no room for at the latest Publish.
func (e *Engine) LeftOut() int { return e.leftOut }
