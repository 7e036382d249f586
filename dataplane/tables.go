package dataplane

import (
	"fmt"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/sys/offheap"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/wire/reassembly"
	"example.com/fwd/internal/wire/syncookie"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
	"example.com/fwd/internal/xdp/flowcache"
)

// Tables is the state that a set of pipelines keeps from packet to packet.
type Tables struct {
	Flows *conntrack.Table
	// Cache, if set before the pipelines are made, gets their busy flows.
	Cache *flowcache.Cache
	// Cookies may be replaced before the pipelines are made.
	Cookies    *syncookie.Signer
	fragments  *reassembly.Table
	counters   offheap.Array[counters] // one for each worker
	holds      offheap.Array[balance.Hold]
	occupancy  *occupancy
	tombstones tombstones
	panics     chan workerio.Panic

	offloadedACL *snapshot.ACLGeneration
}

// NewTables makes room for so many flows and workers.
func NewTables(maxFlows, workers int) (*Tables, error) {
	flows, err := conntrack.New(maxFlows, workers)
	if err != nil {
		return nil, err
	}
	return newTables(flows, workers)
}

func newTables(flows *conntrack.Table, workers int) (t *Tables, err error) {
	t = &Tables{Flows: flows, Cookies: syncookie.New(), occupancy: newOccupancy(flows.Cap(), workers), panics: make(chan workerio.Panic, 1)}
	t.fragments, err = reassembly.New()
	if err == nil {
		t.counters, err = offheap.New[counters](workers)
	}
	if err == nil {
		t.holds, err = offheap.NewChecked[balance.Hold](flows.Cap())
	}
	if err != nil {
		t.Close()
		return nil, fmt.Errorf("packet tables: %w", err)
	}
	return t, nil
}

// Close frees the tables. No pipeline may run afterwards.
func (t *Tables) Close() {
	t.Flows.Close()
	t.fragments.Close()
	t.counters.Free()
	t.holds.Free()
}

// Pipeline returns the pipeline of a worker, counted from 0. Call it once for each.
func (t *Tables) Pipeline(worker int, out workerio.Output) *Pipeline {
	lane, workers := t.Flows.Lane(worker), len(t.counters.Items)
	p := &Pipeline{fragments: t.fragments, panics: t.panics}
	p.tracker = tracker{
		sender: sender{
			view: view{flows: lane.Table(), counters: &t.counters.Items[worker], workers: int32(workers)},
			out:  out, rejectLimit: newTokenBucket(resetsPerSecond), icmpLimit: newTokenBucket(errorsPerSecond),
		},
		offloader: offloader{view: &p.view, cache: t.Cache, tracer: &p.tracer, rulings: newTokenBucket(rulingsPerSecond)},
		lane:      lane, occupancy: t.occupancy, tombstones: &t.tombstones, holds: t.holds.Items,
		resetLimit: newTokenBucket(resetsPerSecond), evictedAt: -pressureTime,
	}
	p.synProxy = synProxy{tracker: &p.tracker, signer: t.Cookies, limit: newTokenBucket(cookiesPerSecond)}
	p.sweeper = sweeper{tracker: &p.tracker, synProxy: &p.synProxy, fragments: t.fragments, holdPass: newHoldPass(worker, workers, t.Flows.Cap())}
	p.saver = saver{&p.tracker}
	p.replicator = replicator{p.saver}
	if t.Cache != nil {
		first, end := t.Cache.Slots()*worker/workers, t.Cache.Slots()*(worker+1)/workers
		p.offloader.review = review{first: first, end: end, at: end}
	}
	for _, f := range []*workerio.Frame{&p.whole, &p.generated, &p.fragment} {
		f.Buf = make([]byte, packet.BufferSize)
	}
	return p
}
