// Package inmemory times fwd's pipeline on frames in memory, without sockets.
// Start reading at Pipelines.Run in inmemory.go; worker.go has what is timed.
package inmemory

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"runtime/pprof"
	"sync/atomic"
	"time"

	"github.com/goccy/go-yaml"

	"example.com/fwd/bench/internal/rig"
	"example.com/fwd/bench/internal/wire"
	"example.com/fwd/internal/lab/simulate"
	"example.com/fwd/internal/sys/concurrent"
	"example.com/fwd/internal/worker/flowrecord"
)

// Traffic is what the workers are given.
type Traffic uint8

const (
	// Requests are clients' packets. As under RSS, each worker has flows of its own.
	Requests Traffic = iota
	// Bidirectional has each batch of requests answered, and the answers reach the next worker.
	Bidirectional
	// RateLimited is Requests to a service that has a limit on packets.
	RateLimited
)

// packetLimit is the highest limit on packets per second that fwd accepts.
const packetLimit = 10_000_000

// Case is what is measured.
type Case struct {
	Mode    wire.Rewrite
	Flows   int
	Traffic Traffic
	IPv6    bool // for Requests only
}

func (c Case) datagrams() wire.Traffic { return wire.Traffic{IPv6: c.IPv6} }

// Possible reports whether the mode sees such traffic.
func (c Case) Possible() bool { return c.Traffic != Bidirectional || c.Mode.Translates() }

// Pipelines is one flow table, and a worker on it for each of some CPUs.
type Pipelines struct {
	Case
	name     string
	balancer *simulate.Balancer
	workers  []*worker
	opened   uint64 // flows opened so far, as of the fill or the last audit
}

// New fills a table.
func New(ctx context.Context, c Case, cpus ...int) (*Pipelines, error) {
	p := &Pipelines{Case: c, name: rig.FwdOptions{Mode: c.Mode}.Name()}
	capacity := rig.CapacityFor(c.Flows)
	if err := rig.CheckMemory(c.Mode, capacity); err != nil {
		return nil, fmt.Errorf("%s: %w", p.name, err)
	}
	if err := p.buildBalancer(capacity, cpus); err != nil {
		return nil, fmt.Errorf("%s: %w", p.name, err)
	}
	if err := p.fill(ctx, cmp.Or(c.Flows, capacity)); err != nil {
		p.Close()
		return nil, err
	}
	return p, nil
}

func (p *Pipelines) buildBalancer(capacity int, cpus []int) error {
	config := rig.Config(p.Mode, p.datagrams(), capacity, p.onBackLink)
	if p.Traffic == RateLimited {
		config.Services["bench"]["rate_limits"] = map[string]int{"packets": packetLimit}
	}
	text, err := yaml.Marshal(config)
	if err != nil {
		return err
	}
	p.balancer, err = simulate.New(simulate.Options{Config: string(text), Workers: len(cpus)})
	if err != nil {
		return err
	}
	if err := p.balancer.Flows.Commit(p.Mode.Translates()); err != nil { // as fwd does at its start
		return err
	}
	snap, ids := p.balancer.Snapshot, map[netip.Addr]uint32{}
	for id := range snap.Backends {
		ids[snap.Backends[id].Addr.IP()] = uint32(id)
	}
	records := rig.NewRecordBuilder(p.Mode, p.datagrams(), p.onBackLink, p.listenerID(), ids)
	for n, cpu := range cpus {
		w := newWorker(p.balancer, p.Case, n, cpu)
		w.records, w.stride = records, uint32(len(cpus))
		p.workers = append(p.workers, w)
	}
	return nil
}

// onBackLink maps an address of the veth rigs into the subnet of the simulated
// host's back link.
func (c Case) onBackLink(addr netip.Addr) netip.Addr {
	b := addr.As4()
	if c.IPv6 {
		return netip.AddrFrom16([16]byte{0: 0xfd, 3: 1, 14: b[2], 15: b[3]})
	}
	return netip.AddrFrom4([4]byte{10, 1, b[2], b[3]})
}

func (p *Pipelines) listenerID() uint16 {
	request := p.datagrams().Tuple(0)
	return p.balancer.Snapshot.Addresses.Listener(&request).ID
}

// Close frees the table.
func (p *Pipelines) Close() { p.balancer.Close() }

func (p *Pipelines) fill(ctx context.Context, flows int) error {
	snap, setup, n := p.balancer.Snapshot, rig.Setup{Flows: p.Flows}, len(p.workers)
	err := p.onEachWorker(ctx, "fill", func(w *worker) error {
		share := (flows + n - 1 - w.number) / n
		w.order = setup.Order(share)
		w.prepare(BatchSize)
		w.pipeline.Begin(snap, w.now)
		var buffer [BatchSize]flowrecord.Record
		for first := 0; first < share && ctx.Err() == nil; first += len(buffer) {
			batch := buffer[:min(len(buffer), share-first)]
			for i := range batch {
				flow := (first+i)*n + w.number
				w.records.Fill(&batch[i], uint32(flow), setup.StateOf(flow))
			}
			w.pipeline.Restore(batch, 0, new(flowrecord.RestoreStats))
		}
		return ctx.Err()
	})
	p.opened = p.openedSoFar()
	if err == nil && p.opened != uint64(flows) {
		err = fmt.Errorf("%s: the table took %d of %d flows", p.name, p.opened, flows)
	}
	return err
}

func (p *Pipelines) openedSoFar() uint64 {
	traffic, _ := p.balancer.Listener(p.listenerID())
	return traffic.Flows
}

// Run works for a time. It returns how many packets the workers together
// rewrote correctly for each second that they spent in the pipeline.
func (p *Pipelines) Run(ctx context.Context, length time.Duration) (rate float64, err error) {
	var arrivals atomic.Int64
	var stop atomic.Bool
	err = p.onEachWorker(ctx, "measure", func(w *worker) error {
		defer stop.Store(true)
		w.correct, w.spent = 0, 0
		var deadline time.Time
		for batch := int64(1); ; batch++ {
			// Workers enter the pipeline together, or they would seldom meet in the table.
			arrivals.Add(1)
			for arrivals.Load() < batch*int64(len(p.workers)) {
				if stop.Load() && arrivals.Load() < batch*int64(len(p.workers)) {
					return nil
				}
			}
			if batch == 1 {
				deadline = time.Now().Add(length)
			}
			err := cmp.Or(w.forward(), ctx.Err())
			w.prepare(BatchSize) // also after the last batch, so that the workers stay in step from run to run
			if err != nil || time.Now().After(deadline) {
				return err
			}
		}
	})
	if err != nil {
		return 0, err
	}
	var correct uint64
	for _, w := range p.workers {
		rate, correct = rate+float64(w.correct)/w.spent.Seconds(), correct+w.correct
	}
	return rate, p.audit(correct)
}

// audit checks that a run opened a flow for every packet in the NewFlows case, and
// otherwise none.
func (p *Pipelines) audit(packets uint64) error {
	before, want := p.opened, uint64(0)
	p.opened = p.openedSoFar()
	if p.Flows == rig.NewFlows {
		want = packets
	}
	if p.opened-before != want {
		return fmt.Errorf("%s: %d packets opened %d flows, not %d", p.name, packets, p.opened-before, want)
	}
	return nil
}

// onEachWorker runs f on every worker's CPU at once, labelled for the profiler.
func (p *Pipelines) onEachWorker(ctx context.Context, phase string, f func(*worker) error) error {
	labels := pprof.Labels("phase", phase, "contender", p.name, "flows", fmt.Sprint(p.Flows), "workers", fmt.Sprint(len(p.workers)))
	errs := concurrent.Map(p.workers, func(w *worker) (err error) {
		pprof.Do(ctx, labels, func(context.Context) { err = rig.OnCPU(w.cpu, func() error { return f(w) }) })
		return err
	})
	if err := errors.Join(errs...); err != nil {
		return fmt.Errorf("%s: %w; drops: %v", p.name, err, p.balancer.Drops())
	}
	return nil
}
