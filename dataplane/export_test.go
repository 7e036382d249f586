package dataplane

import (
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/flowrecord"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/trace"
	"example.com/fwd/internal/worker/workerio"
	"example.com/fwd/internal/xdp/xsk"
)

// What an Engine has its workers do, for tests without one.

func (p *Pipeline) SetTraceLanes(lanes []*trace.Lane) { p.setTraceLanes(lanes) }

func (p *Pipeline) Kill(r *flowrecord.Record) bool { return p.kill(r) }

func (p *Pipeline) Records() (all []flowrecord.Record) {
	for slot := range uint32(p.flows.Cap()) {
		if r := new(flowrecord.Record); p.saver.saveSlot(r, slot) {
			all = append(all, *r)
		}
	}
	return all
}

func (t *Tables) ExplainOn(p *Pipeline, key packet.Tuple) (workerio.Explanation, error) {
	s := explainInput{key: key}
	p.captureInput(&s)
	return t.explain(&s)
}

const PrecopyRest = precopyRest

// PausedEngine runs worker calls on a pipeline that has begun a batch. Its clock
// starts a second after that one's, so no flow has had a packet of late.
func (t *Tables) PausedEngine(p *Pipeline) flowrecord.Table {
	e := &Engine{tables: t, epoch: time.Now().Add(-p.now - time.Second), workers: []*worker{{pipeline: p}}}
	e.current.Store(p.snap)
	e.paused.Store(true)
	return e.Flows()
}

// SyncMessages is what a peer would be told of every flow in the table.
func (p *Pipeline) SyncMessages(verb flowrecord.SyncOp) (messages []flowrecord.SyncMessage) {
	for slot := range uint32(p.flows.Cap()) {
		if n := (flowrecord.SyncMessage{Op: verb}); p.saver.saveSlot(&n.Record, slot) {
			messages = append(messages, n)
		}
	}
	return messages
}

func (p *Pipeline) ApplySync(messages []flowrecord.SyncMessage, refused *flowrecord.SyncFailures) {
	p.replicator.applyAll(messages, refused)
}

func (p *Pipeline) ProcessRecovering(frames []workerio.Frame, port uint8) {
	p.processRecovering(frames, port)
}

// ProcessWithoutFastPath takes every frame through the general parser and forward.
func (p *Pipeline) ProcessWithoutFastPath(frames []workerio.Frame, port uint8) {
	p.arrival.port = port
	var lookup [1]conntrack.Lookup
	for i := range frames {
		frames[i].Plain = nil
		p.parseGeneral(&frames[i], &lookup[0], p.snap.Routes.PortMTU(port))
		p.forwardAll(frames[i:i+1], lookup[:])
	}
}

func (e *Engine) RunOn(n int, call func(*Pipeline)) error {
	return e.runOn(e.workers[n], call)
}

// RunEngine starts an engine that needs no privileges: its workers have no sockets,
// and send to what output makes of one that takes everything.
func (t *Tables) RunEngine(test *testing.T, first *snapshot.Snapshot, output func(workerio.Output) workerio.Output) *Engine {
	e := &Engine{tables: t, cache: t.Cache, epoch: bootTime()}
	e.current.Store(first)
	var allowed unix.CPUSet
	if err := unix.SchedGetaffinity(0, &allowed); err != nil {
		test.Fatal(err)
	}
	for cpu := 0; len(e.workers) < len(t.counters.Items); cpu = (cpu + 1) % 1024 {
		if !allowed.IsSet(cpu) {
			continue
		}
		waker, err := xsk.NewWaker()
		if err != nil {
			test.Fatal(err)
		}
		test.Cleanup(waker.Close)
		e.workers = append(e.workers, &worker{
			Binding: xsk.Binding{CPU: cpu, Sockets: xsk.Empty()}, engine: e, waker: waker,
			pipeline: t.Pipeline(len(e.workers), output(discard{})), callDone: make(chan error, 1),
		})
	}
	if err := e.Resume(); err != nil {
		test.Fatal(err)
	}
	test.Cleanup(e.Pause)
	return e
}
