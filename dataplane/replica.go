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
	replicaGrace = 2 * flowrecord.RefreshInterval
	// A flow has moved if a peer's latest packet is newer than ours by more than
	// the cache and the network can explain.
	movedAfter = 3 * reviewPeriod
)

// Share has the tables keep a second list of changes, for News. Call it before
// there are flows. After a restart the saved flows may have moved to other
// nodes, so they are then restored as copies.
func (t *Tables) Share(restarted bool) {
	t.occupancy.syncChanges, t.occupancy.restarted = make([]atomic.Uint64, len(t.occupancy.changes)), restarted
}

func (e engineFlows) SyncChanges(visit func([]flowrecord.Record) error) error {
	return e.changed(e.tables.occupancy.syncChanges, visit)
}

func (e engineFlows) Resync(slot uint32) { e.tables.occupancy.noteSyncChange(slot) }

func (c *occupancy) noteSyncChange(slot uint32) {
	if c.syncChanges != nil {
		setBit(c.syncChanges, slot)
	}
}

func (e engineFlows) ApplySync(messages []flowrecord.SyncMessage, refused *flowrecord.SyncFailures) error {
	const atOnce = flowsPerCall / 4
	for ; len(messages) > 0; messages = messages[min(len(messages), atOnce):] {
		if err := e.runOnWorker(func(p *Pipeline) { p.applyAll(messages[:min(len(messages), atOnce)], refused) }); err != nil {
			return err
		}
	}
	return nil
}

func (p *Pipeline) applyAll(messages []flowrecord.SyncMessage, refused *flowrecord.SyncFailures) {
	var keys [prefetch.Batch]conntrack.Lookup
	for some := range slices.Chunk(messages, len(keys)) {
		for i := range some {
			keys[i] = conntrack.Lookup{Hash: p.flows.Hash(&some[i].Key)}
		}
		p.flows.PrefetchIndex(keys[:len(some)])
		p.heed(some, refused)
	}
}

func (p *Pipeline) heed(messages []flowrecord.SyncMessage, refused *flowrecord.SyncFailures) {
	for i := range messages {
		switch n := &messages[i]; {
		case n.Op.Ends():
			p.applyEnd(n)
		case !p.matchesSnapshot(&n.Record) || p.snap.Listeners[n.Service].Ended:
			refused.NoBackend++
		default:
			p.applyUpdate(n, refused)
		}
	}
}

func isReplica(flow *conntrack.Flow) bool { return *flow.Notes()&replica != 0 }

// awaitsOwner reports whether a flow is a copy that stays although this node has
// given up its backend. The owner may know better, and says when the flow ends.
func (p *Pipeline) awaitsOwner(flow *conntrack.Flow) bool {
	return isReplica(flow) && !p.snap.Listeners[flow.Service()].Ended
}

func (p *Pipeline) applyEnd(n *flowrecord.SyncMessage) {
	flow, found := p.flows.Find(conntrack.FromClient, &n.Key, p.flows.Hash(&n.Key))
	switch {
	case !found:
	case isReplica(&flow) || n.Op == flowrecord.Closed && flow.State().Lasting():
		p.removeAndUnlock(&flow)
	default:
		p.occupancy.noteSyncChange(flow.Slot()) // the other nodes have just lost their copies
		flow.Unlock()
	}
}

func (p *Pipeline) applyUpdate(n *flowrecord.SyncMessage, refused *flowrecord.SyncFailures) {
	r, hash := n.Record, p.flows.Hash(&n.Key)
	l := p.snap.Listeners[r.Service]
	if lifetime := l.Timeouts.Of(r.State) + replicaGrace; n.Op != flowrecord.Relayed || r.Remaining > lifetime {
		r.Remaining = lifetime
	}
	if flow, found := p.flows.Find(conntrack.FromClient, &r.Key, hash); found {
		same := forwardsAlike(&flow, &r)
		if same && r.Translated {
			p.syncProxyHeaderAck(&flow, &r.Edits)
		}
		switch {
		case !p.peerWins(&flow, n, same):
			if !same && n.Op != flowrecord.Relayed {
				refused.Conflict++
			}
			flow.Unlock()
			return
		case same && flow.State().Lasting():
			p.demote(&flow)
			flow.Overwrite(&r.Saved, p.now)
			flow.Unlock()
			return
		}
		p.removeAndUnlock(&flow)
	}
	if p.lastingFlows() >= p.occupancy.capacity-2*(p.occupancy.capacity/reserveShare) {
		refused.TableFull++ // the rest is for the node's own clients
		return
	}
	if r.Translated && n.Op != flowrecord.Relayed {
		p.freeReplyKey(&r.Reply, true)
	}
	r.Replica, r.ForeignSNAT = true, false
	if l.Mode == snapshot.FullNAT {
		source := findSNATSource(&p.snap.Backends[r.Backend], r.Reply.Dst, r.Reply.Proto)
		r.ForeignSNAT = source == nil || source.Reserved == nil
	}
	switch p.insertRecord(&r, hash) {
	case conntrack.Inserted:
	case conntrack.Full:
		refused.TableFull++
	default:
		refused.Conflict++
	}
}

// forwardsAlike reports whether a flow treats its packets as the record's would.
func forwardsAlike(flow *conntrack.Flow, r *flowrecord.Record) bool {
	return flow.Service() == r.Service && flow.Backend() == r.Backend &&
		(!r.Translated || flow.ReplyKey() == r.Reply && flow.Edits().Flags&isSpliced == r.Edits.Flags&isSpliced)
}

// peerWins reports whether a peer's flow takes the place of the one with its key.
func (p *Pipeline) peerWins(flow *conntrack.Flow, n *flowrecord.SyncMessage, same bool) bool {
	switch state := flow.State(); {
	case p.hasExpired(flow):
		return true
	case n.Op == flowrecord.Relayed:
		return false
	case isReplica(flow):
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

// demote makes a lasting flow a copy.
func (p *Pipeline) demote(flow *conntrack.Flow) {
	if !isReplica(flow) {
		p.withdraw(flow, cached)
		*flow.Notes() |= replica
		p.occupancy.replicas.Add(1)
		p.occupancy.noteSyncChange(flow.Slot())
		p.countActive(flow.Backend(), -1)
	}
}

// adopt makes a copy this node's own, unless this node's rules refuse its client.
func (p *Pipeline) adopt(flow *conntrack.Flow) {
	if p.aclDrop(flow) != noDrop {
		return
	}
	*flow.Notes() &^= replica
	p.occupancy.replicas.Add(-1)
	p.occupancy.noteSyncChange(flow.Slot())
	p.countActive(flow.Backend(), 1)
	p.counters.events[eventAdopted]++
}
