package dataplane

import (
	"slices"
	"sync/atomic"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/sys/prefetch"
	"example.com/fwd/internal/worker/flowrecord"
	"example.com/fwd/internal/worker/snapshot"
)

// A copy is another node's flow. It is no load on its backend, and nobody is
// told of its end. Its first packet makes it this node's own.

const (
	// A copy lives this much longer than its timeout, since the owner may have
	// carried packets for a period after it last spoke, and may speak late.
	copyGrace = 2 * flowrecord.RefreshInterval
	// A flow has moved if a peer's latest packet is newer than ours by more than
	// the cache and the network can explain.
	movedAfter = 3 * reviewPeriod
)

// Share has the tables keep a second list of changes, for News. Call it before
// there are flows. After a restart the saved flows may have moved to other
// nodes, so they are then restored as copies.
func (t *Tables) Share(restarted bool) {
	t.census.news, t.census.restarted = make([]atomic.Uint64, len(t.census.changes)), restarted
}

func (e engineFlows) SyncChanges(visit func([]flowrecord.Record) error) error {
	return e.changed(e.tables.census.news, visit)
}

func (e engineFlows) Resync(slot uint32) { e.tables.census.noteNews(slot) }

func (c *census) noteNews(slot uint32) {
	if c.news != nil {
		mark(c.news, slot)
	}
}

func (e engineFlows) ApplySync(notices []flowrecord.SyncMessage, refused *flowrecord.SyncFailures) error {
	const atOnce = errandFlows / 4
	for ; len(notices) > 0; notices = notices[min(len(notices), atOnce):] {
		if err := e.ask(func(p *Pipeline) { p.learnAll(notices[:min(len(notices), atOnce)], refused) }); err != nil {
			return err
		}
	}
	return nil
}

func (p *Pipeline) learnAll(notices []flowrecord.SyncMessage, refused *flowrecord.SyncFailures) {
	var keys [prefetch.Batch]conntrack.Lookup
	for some := range slices.Chunk(notices, len(keys)) {
		for i := range some {
			keys[i] = conntrack.Lookup{Hash: p.flows.Hash(&some[i].Key)}
		}
		p.flows.PrefetchIndex(keys[:len(some)])
		p.heed(some, refused)
	}
}

func (p *Pipeline) heed(notices []flowrecord.SyncMessage, refused *flowrecord.SyncFailures) {
	for i := range notices {
		switch n := &notices[i]; {
		case n.Op.Ends():
			p.endShared(n)
		case !p.fits(&n.Record) || p.snap.Listeners[n.Service].Ended:
			refused.NoBackend++
		default:
			p.learn(n, refused)
		}
	}
}

func isCopy(flow *conntrack.Flow) bool { return *flow.Notes()&copied != 0 }

// awaitsOwner reports whether a flow is a copy that stays although this node has
// given up its backend. The owner may know better, and says when the flow ends.
func (p *Pipeline) awaitsOwner(flow *conntrack.Flow) bool {
	return isCopy(flow) && !p.snap.Listeners[flow.Service()].Ended
}

func (p *Pipeline) endShared(n *flowrecord.SyncMessage) {
	flow, found := p.flows.Find(conntrack.FromClient, &n.Key, p.flows.Hash(&n.Key))
	switch {
	case !found:
	case isCopy(&flow) || n.Op == flowrecord.Closed && flow.State().Lasting():
		p.remove(&flow)
	default:
		p.census.noteNews(flow.Slot()) // the other nodes have just lost their copies
		flow.Unlock()
	}
}

func (p *Pipeline) learn(n *flowrecord.SyncMessage, refused *flowrecord.SyncFailures) {
	r, hash := n.Record, p.flows.Hash(&n.Key)
	l := p.snap.Listeners[r.Service]
	if lifetime := l.Timeouts.Of(r.State) + copyGrace; n.Op != flowrecord.Relayed || r.Remaining > lifetime {
		r.Remaining = lifetime
	}
	if flow, found := p.flows.Find(conntrack.FromClient, &r.Key, hash); found {
		same := leadsAlike(&flow, &r)
		if same && r.Translated {
			p.agreeOnPreface(&flow, &r.Edits)
		}
		switch {
		case !p.yields(&flow, n, same):
			if !same && n.Op != flowrecord.Relayed {
				refused.Conflict++
			}
			flow.Unlock()
			return
		case same && flow.State().Lasting():
			p.disown(&flow)
			flow.Overwrite(&r.Saved, p.now)
			flow.Unlock()
			return
		}
		p.remove(&flow)
	}
	if p.lastingFlows() >= p.census.capacity-2*(p.census.capacity/spareShare) {
		refused.TableFull++ // the rest is for the node's own clients
		return
	}
	if r.Translated && n.Op != flowrecord.Relayed {
		p.freeReplyKey(&r.Reply, true)
	}
	r.Replica, r.ForeignSNAT = true, false
	if l.Mode == snapshot.FullNAT {
		source := sourceOf(&p.snap.Backends[r.Backend], r.Reply.Dst, r.Reply.Proto)
		r.ForeignSNAT = source == nil || source.Reserved == nil
	}
	switch p.put(&r, hash) {
	case conntrack.Inserted:
	case conntrack.Full:
		refused.TableFull++
	default:
		refused.Conflict++
	}
}

// leadsAlike reports whether a flow treats its packets as the record's would.
func leadsAlike(flow *conntrack.Flow, r *flowrecord.Record) bool {
	return flow.Service() == r.Service && flow.Backend() == r.Backend &&
		(!r.Translated || flow.ReplyKey() == r.Reply && flow.Edits().Flags&isSpliced == r.Edits.Flags&isSpliced)
}

// yields reports whether a peer's flow takes the place of the one with its key.
func (p *Pipeline) yields(flow *conntrack.Flow, n *flowrecord.SyncMessage, same bool) bool {
	switch state := flow.State(); {
	case p.expired(flow):
		return true
	case n.Op == flowrecord.Relayed:
		return false
	case isCopy(flow):
		return true
	case n.Op == flowrecord.Claimed && (!state.Open() || same):
		return true
	case same && state.Open() && !state.Lasting(): // this node saw too little of it to keep it
		return true
	}
	timeouts := &p.snap.Listeners[flow.Service()].Timeouts
	idleThere := max(timeouts.Of(n.State)-n.Remaining, 0)
	return flow.IdleFor(idleThere+movedAfter, p.now, timeouts)
}

// disown makes a lasting flow a copy.
func (p *Pipeline) disown(flow *conntrack.Flow) {
	if !isCopy(flow) {
		p.withdraw(flow, cached)
		*flow.Notes() |= copied
		p.census.copies.Add(1)
		p.census.noteNews(flow.Slot())
		p.countActive(flow.Backend(), -1)
	}
}

// adopt makes a copy this node's own, unless this node's rules refuse its client.
func (p *Pipeline) adopt(flow *conntrack.Flow) {
	if p.denial(flow) != none {
		return
	}
	*flow.Notes() &^= copied
	p.census.copies.Add(-1)
	p.census.noteNews(flow.Slot())
	p.countActive(flow.Backend(), 1)
	p.counters.events[eventAdopted]++
}
