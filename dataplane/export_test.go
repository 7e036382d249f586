package dataplane

import (
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/flowrecord"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/trace"
	"example.com/fwd/internal/worker/workerio"
	"example.com/fwd/internal/xdp/xsk"
)

// What an Engine has its workers do, for tests without one.

func (p *Pipeline) Watch(lanes []*trace.Lane) { p.watch(lanes) }

func (p *Pipeline) Kill(r *flowrecord.Record) bool { return p.kill(r) }

func (p *Pipeline) Records() (all []flowrecord.Record) {
	for slot := range uint32(p.flows.Cap()) {
		if r := new(flowrecord.Record); p.save(r, slot) {
			all = append(all, *r)
		}
	}
	return all
}

func (t *Tables) ExplainOn(p *Pipeline, key packet.Tuple) (workerio.Explanation, error) {
	s := scene{key: key}
	p.look(&s)
	return t.explain(&s)
}

const PrecopyRest = precopyRest

// PausedEngine runs errands on a pipeline that has begun a batch. Its clock
// starts a second after that one's, so no flow has had a packet of late.
func (t *Tables) PausedEngine(p *Pipeline) flowrecord.Table {
	e := &Engine{tables: t, epoch: time.Now().Add(-p.now - time.Second), workers: []*worker{{pipeline: p}}}
	e.current.Store(p.snap)
	e.paused.Store(true)
	return e.Flows()
}

// Notices is what a peer would be told of every flow in the table.
func (p *Pipeline) Notices(verb flowrecord.SyncOp) (notices []flowrecord.SyncMessage) {
	for slot := range uint32(p.flows.Cap()) {
		if n := (flowrecord.SyncMessage{Op: verb}); p.save(&n.Record, slot) {
			notices = append(notices, n)
		}
	}
	return notices
}

func (p *Pipeline) Learn(notices []flowrecord.SyncMessage, refused *flowrecord.SyncFailures) {
	p.learnAll(notices, refused)
}

func (p *Pipeline) ProcessGuarded(frames []workerio.Frame, port uint8) {
	p.processGuarded(frames, port)
}

func (e *Engine) AskWorker(n int, errand func(*Pipeline)) error {
	return e.askWorker(e.workers[n], errand)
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
		bell, err := xsk.NewBell()
		if err != nil {
			test.Fatal(err)
		}
		test.Cleanup(bell.Close)
		e.workers = append(e.workers, &worker{
			Binding: xsk.Binding{CPU: cpu, Sockets: xsk.Empty()}, engine: e, bell: bell,
			pipeline: t.Pipeline(len(e.workers), output(nowhere{})), errandDone: make(chan error, 1),
		})
	}
	if err := e.Resume(); err != nil {
		test.Fatal(err)
	}
	test.Cleanup(e.Pause)
	return e
}
