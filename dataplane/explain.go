package dataplane

import (
	"cmp"
	"time"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/flowrecord"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/trace"
	"example.com/fwd/internal/worker/workerio"
)

// explainInput is a worker's state that bears on one tuple, captured at one moment.
type explainInput struct {
	key            packet.Tuple
	snap           *snapshot.Snapshot
	now, evictedAt time.Duration
	flow           flowrecord.Record
}

func (p *Pipeline) captureInput(s *explainInput) {
	s.snap, s.now, s.evictedAt = p.snap, p.now, p.evictedAt
	if flow, found := p.flows.Find(conntrack.FromClient, &s.key, p.flows.Hash(&s.key)); found {
		p.saver.saveAndUnlock(&s.flow, &flow)
	}
}

// Explain says what would happen to a client's next packet. It changes nothing: the
// packet goes through a sandbox pipeline, which has copies of whatever it could
// change.
func (e *Engine) Explain(key packet.Tuple) (workerio.Explanation, error) {
	s := explainInput{key: key}
	if err := e.runOnWorker(func(p *Pipeline) { p.captureInput(&s) }); err != nil {
		return workerio.Explanation{}, err
	}
	return e.tables.explain(&s)
}

func (t *Tables) explain(s *explainInput) (x workerio.Explanation, err error) {
	x = workerio.Explanation{Snapshot: s.snap, Listener: s.snap.Addresses.Listener(&s.key), Flow: s.flow}
	if x.Listener == nil {
		return x, nil
	}
	request := balance.Request{FlowHash: flowHash(&s.key), Source: s.key.Src.IP()}
	x.Place = cmp.Or(predecessorOf(x.Listener, &s.key, request), x.Listener).History.Lookup(&request)
	if err = t.dryRun(s, &x); err == nil && x.Trace.Answered {
		x.SYNProxied = true
		err = t.dryRun(s, &x)
	}
	return x, err
}

// dryRun sends the packet through a sandbox pipeline, and notes what that does with
// it.
func (t *Tables) dryRun(s *explainInput, x *workerio.Explanation) error {
	own, err := t.sandbox()
	if err != nil {
		return err
	}
	defer own.Close()
	p := own.Pipeline(0, discard{})
	p.now, p.evictedAt = s.now, s.evictedAt
	p.snap = s.sandboxSnapshot(x, p.pickRequest(&s.key))
	staged := p.seedSandbox(s.flow, t.occupancy)

	tap := trace.NewTap(trace.Options{}, 1)
	p.setTraceLanes(tap.Lanes)
	p.Process([]workerio.Frame{s.nextFrame()}, 0)
	entries, _ := tap.Take()
	x.Trace = entries[0]

	for id := range p.snap.Backends {
		if own.Counts().Backend(uint32(id)).PacketsIn > 0 {
			x.HasBackend, x.Backend = true, uint32(id)
		}
	}
	x.Stateless = p.counters.events[eventStateless] > 0
	x.Tracked = staged && p.counters.listeners[s.flow.Service].closed == 0
	return nil
}

// nextFrame builds the next packet of the open connection, or else the first of a new
// one.
func (s *explainInput) nextFrame() (f workerio.Frame) {
	f.Buf = make([]byte, packet.BufferSize)
	client := s.flow.Sides[conntrack.FromClient]
	switch state := s.flow.State; {
	case s.key.Proto == packet.UDP:
		f.BuildUDP(s.key, nil)
	case state.Lasting():
		f.BuildTCP(s.key, packet.ACK, client.Next, client.Ack)
	case state.Opening():
		f.BuildTCP(s.key, packet.SYN, client.Next-1, 0)
	default:
		f.BuildTCP(s.key, packet.SYN, client.Next+1<<30, 0) // no copy of the last SYN
	}
	var noMAC [6]byte
	f.Start = f.PrependEthernet(&noMAC, &noMAC, 0)
	return f
}

// discard is an Output that takes everything.
type discard struct{}

func (discard) Link(uint8, *workerio.Frame) bool { return true }
func (discard) Kernel([]byte, packet.Addr) bool  { return true }
func (discard) Return(int, *workerio.Frame) bool { return true }
func (discard) Probe([]byte) bool                { return true }
