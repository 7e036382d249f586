package dataplane

import (
	"slices"
	"sync/atomic"
	"time"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/sys/prefetch"
	"example.com/fwd/internal/wire/flowstate"
	"example.com/fwd/internal/worker/flowrecord"
	"example.com/fwd/internal/worker/snapshot"
)

// A replica is a copy of another node's flow. It does not count as load on its
// backend, and no reset is sent when it ends. Its first packet here makes it this
// node's own.

const (
	// A replica outlives its timeout by this much. Its owner may have carried packets
	// for a whole interval since the last refresh, and the next may be late.
	replicaGrace = 2 * flowrecord.RefreshInterval
	// A flow has moved if a peer's latest packet is newer than ours by more than
	// the cache and the network can explain.
	movedAfter = 3 * time.Second
)

// replicator applies what the other nodes of a fleet say of their flows.
type replicator struct{ saver }

// Share has the tables list changed flows a second time, for the fleet. Call it before
// there are flows. After a restart the saved flows may have moved to other nodes, so
// they are then restored as replicas.
func (t *Tables) Share(restarted bool) {
	c := t.occupancy
	c.syncChanges, c.finalEnds, c.restarted = make([]atomic.Uint64, len(c.changes)), make([]atomic.Uint64, len(c.changes)), restarted
}

func (e engineFlows) SyncChanges(visit func([]flowrecord.Record) error) error {
	return e.changed(e.tables.occupancy.syncChanges, e.tables.occupancy.finalEnds, visit)
}

func (e engineFlows) Resync(slot uint32) { e.tables.occupancy.noteSyncChange(slot) }

func (c *occupancy) noteSyncChange(slot uint32) {
	if c.syncChanges != nil {
		setBit(c.syncChanges, slot)
	}
}

// noteFinalEnd is noteSyncChange for a flow that may end before flow sync next looks, and whose end
// the other nodes must not take for an expiry.
func (c *occupancy) noteFinalEnd(slot uint32) {
	if c.finalEnds != nil {
		setBit(c.finalEnds, slot)
		setBit(c.syncChanges, slot)
	}
}

func (e engineFlows) ApplySync(messages []flowrecord.SyncMessage, refused *flowrecord.SyncFailures) error {
	const atOnce = flowsPerCall / 4
	for ; len(messages) > 0; messages = messages[min(len(messages), atOnce):] {
		if err := e.runOnWorker(func(p *Pipeline) { p.replicator.applyAll(messages[:min(len(messages), atOnce)], refused) }); err != nil {
			return err
		}
	}
	return nil
}

func (rep *replicator) applyAll(messages []flowrecord.SyncMessage, refused *flowrecord.SyncFailures) {
	var keys [prefetch.Batch]conntrack.Lookup
	for some := range slices.Chunk(messages, len(keys)) {
		for i := range some {
			keys[i] = conntrack.Lookup{Hash: rep.flows.Hash(&some[i].Key)}
		}
		rep.flows.PrefetchIndex(keys[:len(some)])
		rep.applyEach(some, refused)
	}
}

func (rep *replicator) applyEach(messages []flowrecord.SyncMessage, refused *flowrecord.SyncFailures) {
	for i := range messages {
		switch n := &messages[i]; {
		case n.Op.IsEnd():
			rep.applyEnd(n)
		case !rep.matchesSnapshot(&n.Record) || rep.snap.Listeners[n.Service].Ended:
			refused.NoBackend++
		default:
			rep.applyUpdate(n, refused)
		}
	}
}

// awaitsOwner reports whether a replica stays although this node has ended its
// backend. The backend may still serve the flow's owner, which will say when the flow
// ends.
func (v *view) awaitsOwner(flow *conntrack.Flow) bool {
	return isReplica(flow) && !v.listener(flow).Ended
}

func (rep *replicator) applyEnd(n *flowrecord.SyncMessage) {
	flow, found := rep.flows.Find(conntrack.FromClient, &n.Key, rep.flows.Hash(&n.Key))
	switch {
	case !found:
	case isReplica(&flow) || n.Op == flowrecord.SyncClose && flow.State().Lasting():
		rep.removeAndUnlock(&flow)
	default:
		rep.occupancy.noteSyncChange(flow.Slot()) // the other nodes have just lost their replicas
		flow.Unlock()
	}
}

func (rep *replicator) applyUpdate(n *flowrecord.SyncMessage, refused *flowrecord.SyncFailures) {
	r, hash := n.Record, rep.flows.Hash(&n.Key)
	l := rep.snap.Listeners[r.Service]
	if lifetime := l.Timeouts.Of(r.State) + replicaGrace; n.Op != flowrecord.SyncRelay || r.Remaining > lifetime {
		r.Remaining = lifetime
	}
	if flow, found := rep.flows.Find(conntrack.FromClient, &r.Key, hash); found {
		same := forwardsAlike(&flow, &r)
		if same && r.Translated {
			rep.syncProxyHeaderAck(&flow, &r.Edits)
		}
		switch {
		case !rep.peerWins(&flow, n, same):
			if !same && n.Op != flowrecord.SyncRelay {
				refused.Conflict++
			}
			flow.Unlock()
			return
		case same && flow.State().Lasting():
			rep.demote(&flow)
			if n.Op != flowrecord.SyncNew {
				keepBackendFIN(&flow, &r)
			}
			flow.Overwrite(&r.Saved, rep.now)
			flow.Unlock()
			return
		}
		rep.removeAndUnlock(&flow)
	}
	if rep.lastingFlows() >= rep.occupancy.capacity-2*(rep.occupancy.capacity/reserveShare) {
		refused.TableFull++ // the rest is for the node's own clients
		return
	}
	if r.Translated && n.Op != flowrecord.SyncRelay {
		rep.freeReplyKey(&r.Reply, true)
	}
	r.Replica, r.ForeignSNAT = true, false
	if l.Mode == snapshot.FullNAT {
		source := findSNATSource(&rep.snap.Backends[r.Backend], r.Reply.Dst, r.Reply.Proto)
		r.ForeignSNAT = source == nil || source.Reserved == nil
	}
	switch rep.insertRecord(&r, hash) {
	case conntrack.Inserted:
	case conntrack.Full:
		refused.TableFull++
	default:
		refused.Conflict++
	}
}

// keepBackendFIN is for a peer that carries only the client's packets, while the replies come here.
func keepBackendFIN(flow *conntrack.Flow, r *flowrecord.Record) {
	var own flowstate.Saved
	flow.Save(&own, 0)
	if side := own.Sides[conntrack.FromBackend]; side.FIN {
		r.Sides[conntrack.FromBackend] = side
	}
}

// forwardsAlike reports whether a flow treats its packets as the record's flow would.
func forwardsAlike(flow *conntrack.Flow, r *flowrecord.Record) bool {
	return flow.Service() == r.Service && flow.Backend() == r.Backend &&
		(!r.Translated || flow.ReplyKey() == r.Reply && flow.Edits().Flags&isSpliced == r.Edits.Flags&isSpliced)
}

// peerWins reports whether a peer's flow replaces the local one with the same key.
func (rep *replicator) peerWins(flow *conntrack.Flow, n *flowrecord.SyncMessage, same bool) bool {
	rep.offloader.takeUsage(flow, cached)
	switch state := flow.State(); {
	case flow.Expired(rep.now):
		return true
	case n.Op == flowrecord.SyncRelay:
		return false
	case isReplica(flow):
		return true
	case n.Op == flowrecord.SyncNew && (!state.Open() || same):
		return true
	case same && state.Open() && !state.Lasting(): // this node saw too few of its packets to keep it
		return true
	}
	timeouts := &rep.listener(flow).Timeouts
	idleThere := max(timeouts.Of(n.State)-n.Remaining, 0)
	return flow.IdleFor(idleThere+movedAfter, rep.now, timeouts)
}

// demote turns one of this node's lasting flows into a replica.
func (rep *replicator) demote(flow *conntrack.Flow) {
	if !isReplica(flow) {
		rep.offloader.uncache(flow, cached)
		*flow.Notes() |= replica
		rep.occupancy.replicas.Add(1)
		rep.occupancy.noteSyncChange(flow.Slot())
		rep.countActive(flow.Backend(), -1)
	}
}

// adopt makes a replica this node's own flow, unless this node's rules deny its
// client.
func (rep *replicator) adopt(flow *conntrack.Flow) {
	if rep.aclDrop(flow) != noDrop {
		return
	}
	*flow.Notes() &^= replica
	rep.occupancy.replicas.Add(-1)
	rep.occupancy.noteFinalEnd(flow.Slot())
	rep.countActive(flow.Backend(), 1)
	rep.counters.events[eventAdopted]++
}
