// Package inmemory times fwd's pipeline with no sockets under it.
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
	"example.com/fwd/internal/flowcopy"
	"example.com/fwd/internal/simulate"
)

// Pipelines is one flow table, and a worker on it for each of some CPUs.
type Pipelines struct {
	name     string
	flows    int
	balancer *simulate.Balancer
	workers  []*worker
	opened   uint64 // flows, by the end of the fill
}

// New fills a table. As under RSS, each worker gets flows of its own.
func New(ctx context.Context, mode wire.Rewrite, flows int, cpus ...int) (*Pipelines, error) {
	p := &Pipelines{name: rig.FwdOptions{Mode: mode}.Name(), flows: flows}
	capacity := rig.CapacityFor(flows)
	if err := rig.CheckMemory(mode, capacity); err != nil {
		return nil, fmt.Errorf("%s: %w", p.name, err)
	}
	if err := p.simulate(mode, capacity, cpus); err != nil {
		return nil, fmt.Errorf("%s: %w", p.name, err)
	}
	if err := p.fill(ctx, mode, cmp.Or(flows, capacity)); err != nil {
		p.Close()
		return nil, err
	}
	return p, nil
}

func (p *Pipelines) simulate(mode wire.Rewrite, capacity int, cpus []int) error {
	text, err := yaml.Marshal(rig.Config(mode, capacity, onBackLink))
	if err != nil {
		return err
	}
	if p.balancer, err = simulate.New(simulate.Options{Config: string(text), Workers: len(cpus)}); err != nil {
		return err
	}
	if err := p.balancer.Flows.Commit(mode.Translates()); err != nil { // as fwd does at its start
		return err
	}
	for n, cpu := range cpus {
		p.workers = append(p.workers, newWorker(p.balancer, mode, n, cpu))
	}
	return nil
}

// onBackLink moves an address of the veth rigs to the simulated host's back link.
func onBackLink(addr netip.Addr) netip.Addr {
	b := addr.As4()
	return netip.AddrFrom4([4]byte{10, 1, b[2], b[3]})
}

// Close frees the table.
func (p *Pipelines) Close() { p.balancer.Close() }

func (p *Pipelines) fill(ctx context.Context, mode wire.Rewrite, flows int) error {
	snap, setup, n := p.balancer.Snapshot, rig.Setup{Flows: p.flows}, len(p.workers)
	ids := map[netip.Addr]uint32{}
	for id := range snap.Backends {
		ids[snap.Backends[id].Addr.IP()] = uint32(id)
	}
	standing := rig.NewStanding(mode, onBackLink, snap.Addresses.Listener(&serviceTuple).ID, ids)
	err := p.each(ctx, "fill", func(w *worker) error {
		share := (flows + n - 1 - w.number) / n
		w.stride, w.order = uint32(n), setup.Order(share)
		w.pipeline.Begin(snap, w.now)
		var records [BatchSize]flowcopy.Record
		for first := 0; first < share && ctx.Err() == nil; first += len(records) {
			some := records[:min(len(records), share-first)]
			for i := range some {
				flow := (first+i)*n + w.number
				standing.Fill(&some[i], uint32(flow), setup.StateOf(flow))
			}
			w.pipeline.Restore(some, 0, new(flowcopy.Restored))
		}
		return ctx.Err()
	})
	if p.opened = p.openedSoFar(); err == nil && p.opened != uint64(flows) {
		err = fmt.Errorf("%s: the table took %d of %d flows", p.name, p.opened, flows)
	}
	return err
}

func (p *Pipelines) openedSoFar() uint64 {
	traffic, _ := p.balancer.Listener(p.balancer.Snapshot.Addresses.Listener(&serviceTuple).ID)
	return traffic.Flows
}

// Run works for a time. It returns how many packets the workers together
// rewrote correctly for each second that they spent in the pipeline.
func (p *Pipelines) Run(ctx context.Context, length time.Duration) (rate float64, err error) {
	var arrivals atomic.Int64
	var stop atomic.Bool
	err = p.each(ctx, "measure", func(w *worker) error {
		defer stop.Store(true)
		w.right, w.spent = 0, 0
		var deadline time.Time
		for batch := int64(1); ; batch++ {
			w.prepare(BatchSize)
			// Workers enter the pipeline together, or they would seldom meet in the table.
			for arrivals.Add(1); arrivals.Load() < batch*int64(len(p.workers)); {
				if stop.Load() && arrivals.Load() < batch*int64(len(p.workers)) {
					return nil
				}
			}
			if batch == 1 {
				deadline = time.Now().Add(length)
			}
			if err := cmp.Or(w.forward(), ctx.Err()); err != nil || time.Now().After(deadline) {
				return err
			}
		}
	})
	if err != nil {
		return 0, err
	}
	var right uint64
	for _, w := range p.workers {
		rate, right = rate+float64(w.right)/w.spent.Seconds(), right+w.right
	}
	return rate, p.audit(right)
}

// audit confirms that a run was what the case says.
func (p *Pipelines) audit(packets uint64) error {
	before, want := p.opened, uint64(0)
	if p.opened = p.openedSoFar(); p.flows == rig.NewFlows {
		want = packets
	}
	if p.opened-before != want {
		return fmt.Errorf("%s: %d packets opened %d flows, not %d", p.name, packets, p.opened-before, want)
	}
	return nil
}

// each runs f on every worker's CPU at once, labelled for the profiler.
func (p *Pipelines) each(ctx context.Context, phase string, f func(*worker) error) (err error) {
	labels := pprof.Labels("phase", phase, "contender", p.name, "flows", fmt.Sprint(p.flows), "workers", fmt.Sprint(len(p.workers)))
	done := make(chan error)
	for _, w := range p.workers {
		go pprof.Do(ctx, labels, func(context.Context) { done <- rig.OnCPU(w.cpu, func() error { return f(w) }) })
	}
	for range p.workers {
		err = errors.Join(err, <-done)
	}
	if err != nil {
		return fmt.Errorf("%s: %w; drops: %v", p.name, err, p.balancer.Drops())
	}
	return nil
}
