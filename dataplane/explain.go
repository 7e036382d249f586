package dataplane

import (
	"time"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/flowrecord"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/trace"
	"example.com/fwd/internal/worker/workerio"
)

// scene is what a worker knows that bears on one tuple.
type scene struct {
	key            packet.Tuple
	snap           *snapshot.Snapshot
	now, evictedAt time.Duration
	flow           flowrecord.Record
}

func (p *Pipeline) look(s *scene) {
	s.snap, s.now, s.evictedAt = p.snap, p.now, p.evictedAt
	if flow, found := p.flows.Find(conntrack.FromClient, &s.key, p.flows.Hash(&s.key)); found {
		p.record(&s.flow, &flow)
	}
}

// Explain changes nothing: the packet goes through a pipeline of its own, which
// has copies of whatever it could change.
func (e *Engine) Explain(key packet.Tuple) (workerio.Explanation, error) {
	s := scene{key: key}
	if err := e.ask(func(p *Pipeline) { p.look(&s) }); err != nil {
		return workerio.Explanation{}, err
	}
	return e.tables.explain(&s)
}

func (t *Tables) explain(s *scene) (x workerio.Explanation, err error) {
	x = workerio.Explanation{Snapshot: s.snap, Listener: s.snap.Addresses.Listener(&s.key), Flow: s.flow}
	if x.Listener == nil {
		return x, nil
	}
	if err = t.rehearse(s, &x); err == nil && x.Trace.Answered {
		x.SYNProxied = true
		err = t.rehearse(s, &x)
	}
	return x, err
}

// rehearse fills in what a stand-in pipeline does with the packet.
func (t *Tables) rehearse(s *scene, x *workerio.Explanation) error {
	own, err := t.standIn()
	if err != nil {
		return err
	}
	defer own.Close()
	p := own.Pipeline(0, nowhere{})
	p.now, p.evictedAt = s.now, s.evictedAt
	p.snap = s.standIn(x, p.request(&s.key))
	staged := p.stage(s.flow, t.census)

	tap := trace.NewTap(trace.Options{}, 1)
	p.watch(tap.Lanes)
	p.Process([]workerio.Frame{s.nextFrame()}, 0)
	passages, _ := tap.Take()
	x.Trace = passages[0]

	for id := range p.snap.Backends {
		if own.Counts().Backend(uint32(id)).PacketsIn > 0 {
			x.HasBackend, x.Backend = true, uint32(id)
		}
	}
	x.Stateless = p.counters.events[eventStateless] > 0
	x.Tracked = staged && p.counters.listeners[s.flow.Service].closed == 0
	return nil
}

// nextFrame goes on with an open connection, or else opens one.
func (s *scene) nextFrame() (f workerio.Frame) {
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
	f.Start = f.Frame(&noMAC, &noMAC, 0)
	return f
}

// nowhere is an Output that takes everything.
type nowhere struct{}

func (nowhere) Link(uint8, *workerio.Frame) bool { return true }
func (nowhere) Kernel([]byte, packet.Addr) bool  { return true }
func (nowhere) Return(int, *workerio.Frame) bool { return true }
func (nowhere) Probe([]byte) bool                { return true }
