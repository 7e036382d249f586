package dataplane

import (
	"slices"
	"time"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/wire/flowstate"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/flowrecord"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

// The sandbox must have its own copy of all shared state that the packet path writes.

// sandbox makes tables with room for one flow. They hash as t's do, so that they
// choose the same one of several routes.
func (t *Tables) sandbox() (*Tables, error) {
	flows, err := t.Flows.NewTwin(1)
	if err != nil {
		return nil, err
	}
	return newTables(flows, 1)
}

// sandboxSnapshot copies what the snapshot has for one tuple, and notes the policy's
// choice.
func (s *explainInput) sandboxSnapshot(x *workerio.Explanation, r balance.Request) *snapshot.Snapshot {
	snap := *s.snap
	if snap.ACL != nil {
		snap.ACL = &snapshot.ACLGeneration{Common: snap.ACL.Common}
	}
	snap.Listeners = make([]*snapshot.Listener, len(s.snap.Listeners))
	copyListener := func(id uint16) *snapshot.Listener {
		l := *s.snap.Listeners[id]
		l.Picker, l.Gate, snap.Listeners[id] = nil, l.Gate.DryRun(r.Source), &l
		l.Replaces = nil // a new connection is not theirs
		return &l
	}
	snap.Backends = slices.Clone(snap.Backends)
	load := new(balance.Load)
	for i := range snap.Backends {
		snap.Backends[i].Load, snap.Backends[i].SNAT, snap.Backends[i].Home = load, nil, nil
	}
	if s.flow.State != 0 {
		copyListener(s.flow.Service)
		snap.Backends[s.flow.Backend].SNAT = cloneSources(s.snap.Backends[s.flow.Backend].SNAT)
	}

	l := copyListener(x.Listener.ID)
	x.Choice, l.Picker = x.Listener.Picker.DryRun(r)
	if x.Choice.Outcome == balance.Picked {
		snap.Backends[x.Choice.ID].SNAT = cloneSources(s.snap.Backends[x.Choice.ID].SNAT)
	}
	if x.SYNProxied {
		l.SYNProxy = snapshot.Never
	}
	addresses := snapshot.Builder{}
	for _, addr := range []packet.Addr{s.key.Src, s.key.Dst} {
		from, to := s.snap.Addresses.Find(addr), addresses.At(addr.IP())
		to.Own, to.SNAT = from.Own, from.SNAT
	}
	addresses.At(s.key.Dst.IP()).Listen(s.key.Proto, s.key.DstPort, s.key.DstPort, l)
	snap.Addresses = addresses.Build()
	return &snap
}

func cloneSources(sources []snapshot.SNATSource) []snapshot.SNATSource {
	sources = slices.Clone(sources)
	for i := range sources {
		sources[i].Ports = sources[i].Ports.Clone()
	}
	return sources
}

// seedSandbox makes a sandbox's table seem as full as the real one. It reports whether
// there was a flow, and that went into the table.
func (p *Pipeline) seedSandbox(flow flowrecord.Record, actual *occupancy) bool {
	var count flowrecord.RestoreStats
	if flow.State != 0 {
		if source := findSNATSource(&p.snap.Backends[flow.Backend], flow.Reply.Dst, flow.Reply.Proto); source != nil {
			source.Ports.Release(flow.Reply.DstPort) // for restore to claim
		}
		p.saver.restore(&flow, p.flows.Hash(&flow.Key), 0, &count)
	} else if actual.lasting.Load() >= actual.capacity {
		filler := flowstate.Saved{State: conntrack.Established, Remaining: time.Hour}
		held, _ := p.lane.Restore(&filler, p.flows.Hash(&filler.Key), p.now)
		held.Unlock()
	}
	p.occupancy.capacity, p.counters.delta = actual.capacity, occupancyDelta{}
	p.occupancy.lasting.Store(actual.lasting.Load())
	p.occupancy.opening.Store(actual.opening.Load())
	p.occupancy.spared.Store(actual.spared.Load())
	return count.Flows == 1
}
