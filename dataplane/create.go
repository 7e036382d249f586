package dataplane

import (
	"encoding/binary"
	"math/rand/v2"

	"github.com/cespare/xxhash/v2"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

// insertAttempts bounds the tries after evictions and clashes of reply keys.
const insertAttempts = 8

// createFlow chooses a backend and returns the new flow, locked. If it cannot, it
// gives the reason to drop the packet. moved is set if its slot has an earlier owner.
func (t *tracker) createFlow(f *workerio.Frame, midstream, moved bool) (conntrack.Flow, conntrack.Outcome, dropReason) {
	if f.Listener.Gate != nil {
		if reason := t.checkFlowLimit(f); reason != noDrop {
			return conntrack.Flow{}, conntrack.Full, reason
		}
	}
	l := f.Listener
	byHash := midstream || moved && f.Proto == packet.UDP
	if !byHash && !l.Mode.IsNAT() && t.mustGoByHash(f) {
		byHash = !t.needsFlow(f)
		if !byHash && !t.hasRoomToSpare() {
			return conntrack.Flow{}, conntrack.Full, dropTableFull
		}
	}
	id, reason := t.pickBackend(f, byHash)
	if reason != noDrop {
		return conntrack.Flow{}, conntrack.Full, reason
	}
	flow, outcome, reason := t.insert(f, id)
	if outcome != conntrack.Inserted {
		t.countActive(id, -1)
		return flow, outcome, reason
	}
	if !byHash {
		markSoleRecord(&flow, l)
	}
	t.countTracked(id, 1)
	t.counters.listeners[f.Listener.ID].opened++
	t.counters.backends[id].opened++
	return flow, outcome, noDrop
}

// flowHash is maglev.FlowHash, but quicker. Bytes are stored in the words that xxHash
// loads: a load that spans two recent stores stalls.
func flowHash(t *packet.Tuple) uint64 {
	var b [16 + 16 + 4 + 1]byte
	key4 := t.To4()
	binary.BigEndian.PutUint32(b[32:], key4.Ports)
	b[36] = t.Proto
	if t.Src.Is4() {
		binary.BigEndian.PutUint64(b[24:], key4.Addresses)
		return xxhash.Sum64(b[24:])
	}
	t.Src.Put16(b[:])
	t.Dst.Put16(b[16:])
	return xxhash.Sum64(b[:])
}

func (v *view) pickRequest(t *packet.Tuple) balance.Request {
	return balance.Request{FlowHash: flowHash(t), Source: t.Src.IP(), Now: v.now, CallerCounts: true}
}

func (v *view) pickRequestOf(f *workerio.Frame) balance.Request {
	if f.FlowHash == 0 {
		return v.pickRequest(&f.Tuple)
	}
	return balance.Request{FlowHash: f.FlowHash, Source: f.Src.IP(), Now: v.now, CallerCounts: true}
}

// pickBackend chooses a new flow's backend and counts the flow as active on it. With
// byHash it ignores the policy, and chooses as every other node would.
func (t *tracker) pickBackend(f *workerio.Frame, byHash bool) (uint32, dropReason) {
	if id, ok := t.quicBackend(f); ok {
		t.countActive(id, 1)
		return id, noDrop
	}
	if byHash {
		id, ok := untrackedBackend(f.Listener, t.pickRequestOf(f))
		if !ok {
			return 0, dropNoBackend
		}
		t.countActive(id, 1)
		return id, noDrop
	}
	switch id, outcome := f.Listener.Picker.Pick(t.pickRequestOf(f)); outcome {
	case balance.Picked:
		if !f.Listener.Picker.UsesLoad() {
			t.countActive(id, 1)
		}
		return id, noDrop
	case balance.AllFull:
		return 0, dropBackendsFull
	}
	return 0, dropNoBackend
}

// insert stores a flow to the backend and returns it locked. If that fails, it
// says why.
func (t *tracker) insert(f *workerio.Frame, id uint32) (conntrack.Flow, conntrack.Outcome, dropReason) {
	l, b := f.Listener, &t.snap.Backends[id]
	if !l.Mode.IsNAT() {
		flow, outcome := t.insertEvicting(f, nil, id)
		return flow, outcome, dropTableFull
	}
	var reply packet.Tuple
	setReplyTuple(b, &f.Tuple, &reply)
	for range insertAttempts {
		var source *snapshot.SNATSource
		if l.Mode == snapshot.FullNAT {
			source = t.takePort(b, &f.Tuple, &reply)
			if source == nil {
				break
			}
		}
		flow, outcome := t.insertEvicting(f, &reply, id)
		if outcome != conntrack.Inserted && source != nil {
			source.Ports.Release(reply.DstPort)
		}
		switch {
		case outcome != conntrack.ReplyTaken:
			return flow, outcome, dropTableFull
		case source != nil: // another backend has the same address and port, with its own allocator
			t.ports.Randomize(source.Ports)
		default:
			if freed := t.freeReplyKey(&reply, false); !freed {
				// The client uses one port for two services with this backend, so
				// the backend must see another port to tell them apart.
				reply.DstPort = snapshot.FirstSNATPort + uint16(rand.N(snapshot.FirstProbePort-snapshot.FirstSNATPort))
			}
		}
	}
	return conntrack.Flow{}, conntrack.ReplyTaken, dropSNATExhausted
}

func (t *tracker) insertEvicting(f *workerio.Frame, reply *packet.Tuple, id uint32) (conntrack.Flow, conntrack.Outcome) {
	if !t.lane.HasRoom() {
		t.makeRoom() // saves an Insert that would fail
	}
	for attempt := 0; ; attempt++ {
		flow, outcome := t.lane.Insert(&f.Tuple, f.Hash, reply, f.Listener.ID, id)
		if outcome != conntrack.Full || attempt == insertAttempts {
			return flow, outcome
		}
		if retry := t.makeRoom(); !retry {
			return flow, outcome
		}
	}
}

// freeReplyKey removes the flow that has a reply key, unless that flow is still open.
// With evenReplica, an open replica goes too. It reports whether the key is now free.
func (t *tracker) freeReplyKey(reply *packet.Tuple, evenReplica bool) bool {
	flow, found := t.flows.Find(conntrack.FromBackend, reply, t.flows.Hash(reply))
	if !found {
		return true
	}
	if flow.State().Open() && (!evenReplica || !isReplica(&flow)) && !t.offloader.hasExpired(&flow) {
		flow.Unlock()
		return false
	}
	t.removeAndUnlock(&flow)
	return true
}

// setReplyTuple stores the tuple with which a backend would answer a client. It fills
// reply in place, because copying a tuple right after its small stores stalls the CPU.
func setReplyTuple(b *snapshot.Backend, client, reply *packet.Tuple) {
	reply.Src, reply.SrcPort, reply.Dst, reply.DstPort, reply.Proto = b.Addr, b.Port, client.Src, client.SrcPort, client.Proto
	if b.Port == 0 {
		reply.SrcPort = client.DstPort
	}
}
