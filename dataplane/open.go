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
	"example.com/fwd/maglev"
)

// insertAttempts bounds the tries after evictions and clashes of reply keys.
const insertAttempts = 8

// forwardNew handles a client's packet that belongs to no flow.
func (p *Pipeline) forwardNew(f *workerio.Frame) dropReason {
	if !p.isRemote(f.Src) {
		return dropMartian
	}
	l := f.Listener
	if l.Gate != nil {
		if reason := p.checkACL(f); reason != noDrop {
			return p.deny(f, reason)
		}
	}
	midstream := f.Proto == packet.TCP && !f.TCP().Opens()
	switch {
	case midstream && l.Mode.Translates():
		return p.acceptCookie(f)
	case midstream && f.TCP().Flags()&(packet.RST|packet.SYN|packet.FIN) != 0:
		return p.forwardStateless(f) // nothing that is worth remembering follows
	case l.SYNProxy != snapshot.Never && p.isActive(l):
		return p.sendCookie(f)
	}
	switch flow, outcome, reason := p.createFlow(f, midstream); {
	case outcome == conntrack.Inserted:
		return p.forwardTrackedAndUnlock(&flow, f)
	case outcome == conntrack.Exists: // another worker was quicker
		return p.forward(f)
	case reason == dropNoBackend || reason == dropBackendsFull:
		return p.reject(f, reason)
	case l.Mode.Translates() || reason.isFlowLimit() && !midstream:
		return reason
	}
	p.counters.events[eventStateless]++
	return p.forwardStateless(f)
}

// createFlow chooses a backend, and returns the new flow locked. If there is none,
// it says why.
func (p *Pipeline) createFlow(f *workerio.Frame, midstream bool) (conntrack.Flow, conntrack.Outcome, dropReason) {
	if f.Listener.Gate != nil {
		if reason := p.checkFlowLimit(f); reason != noDrop {
			return conntrack.Flow{}, conntrack.Full, reason
		}
	}
	// A flow that may lose its state had better be where its hash leads.
	id, reason := p.pickBackend(f, midstream || !f.Listener.Mode.Translates() && p.underPressure())
	if reason != noDrop {
		return conntrack.Flow{}, conntrack.Full, reason
	}
	flow, outcome, reason := p.insert(f, id)
	if outcome != conntrack.Inserted {
		p.countActive(id, -1)
		return flow, outcome, reason
	}
	p.countTracked(id, 1)
	p.counters.listeners[f.Listener.ID].opened++
	p.counters.backends[id].opened++
	return flow, outcome, noDrop
}

// isRemote reports whether an address can be another host's. Replies to any
// other would end up in this host's own stack.
func (p *Pipeline) isRemote(addr packet.Addr) bool {
	return addr.IsUnicast() && !p.snap.Addresses.Find(addr).Own
}

// flowHash is maglev.FlowHash, for IPv4 without the way through netip.
func flowHash(t *packet.Tuple) uint64 {
	if !t.Src.Is4() {
		return maglev.FlowHash(t.Proto, t.Source(), t.Destination())
	}
	// Bytes are stored in the words that xxHash loads: a load that spans two
	// recent stores stalls.
	var b [8 + 4 + 1]byte
	narrow := t.Narrow()
	binary.BigEndian.PutUint64(b[:], narrow.Addresses)
	binary.BigEndian.PutUint32(b[8:], narrow.Ports)
	b[12] = t.Proto
	return xxhash.Sum64(b[:])
}

func (p *Pipeline) pickRequest(t *packet.Tuple) balance.Request {
	return balance.Request{FlowHash: flowHash(t), Source: t.Src.IP(), Now: p.now, Apart: true}
}

func (p *Pipeline) pickRequestOf(f *workerio.Frame) balance.Request {
	if f.FlowHash == 0 {
		return p.pickRequest(&f.Tuple)
	}
	return balance.Request{FlowHash: f.FlowHash, Source: f.Src.IP(), Now: p.now, Apart: true}
}

// pickBackend chooses a new flow's backend and counts the flow as active on it. A
// connection met in midstream goes where every other balancer would send it.
func (p *Pipeline) pickBackend(f *workerio.Frame, midstream bool) (uint32, dropReason) {
	if id, ok := p.quicBackend(f); ok {
		p.countActive(id, 1)
		return id, noDrop
	}
	if midstream {
		id, ok := f.Listener.Picker.Hashed(p.pickRequestOf(f))
		if !ok {
			return 0, dropNoBackend
		}
		p.countActive(id, 1)
		return id, noDrop
	}
	switch id, outcome := f.Listener.Picker.Pick(p.pickRequestOf(f)); outcome {
	case balance.Picked:
		if !f.Listener.Picker.Watches() {
			p.countActive(id, 1)
		}
		return id, noDrop
	case balance.AllFull:
		return 0, dropBackendsFull
	}
	return 0, dropNoBackend
}

// forwardStateless forwards a packet by its hash alone.
func (p *Pipeline) forwardStateless(f *workerio.Frame) dropReason {
	id, ok := p.quicBackend(f)
	if !ok {
		id, ok = f.Listener.Picker.Hashed(p.pickRequestOf(f))
	}
	if !ok {
		return p.reject(f, dropNoBackend)
	}
	p.counters.addPacket(f.Listener.ID, id, f.From, f.Len())
	return p.sendDirect(f, f.Listener, id)
}

// insert stores a flow to the backend and returns it locked. If that fails, it
// says why.
func (p *Pipeline) insert(f *workerio.Frame, id uint32) (conntrack.Flow, conntrack.Outcome, dropReason) {
	l, b := f.Listener, &p.snap.Backends[id]
	if !l.Mode.Translates() {
		flow, outcome := p.insertEvicting(f, nil, id)
		return flow, outcome, dropTableFull
	}
	var reply packet.Tuple
	setReplyTuple(b, &f.Tuple, &reply)
	for range insertAttempts {
		var source *snapshot.SNATSource
		if l.Mode == snapshot.FullNAT {
			if source = p.takePort(b, &f.Tuple, &reply); source == nil {
				break
			}
		}
		flow, outcome := p.insertEvicting(f, &reply, id)
		if outcome != conntrack.Inserted && source != nil {
			source.Ports.Release(reply.DstPort)
		}
		switch {
		case outcome != conntrack.ReplyTaken:
			return flow, outcome, dropTableFull
		case source != nil: // the same server is also a backend under another spelling
			p.ports.Scatter(source.Ports)
		case !p.freeReplyKey(&reply, false):
			// The client uses one port for two services with this backend, so
			// the backend must see another port to tell them apart.
			reply.DstPort = snapshot.FirstSNATPort + uint16(rand.N(snapshot.FirstProbePort-snapshot.FirstSNATPort))
		}
	}
	return conntrack.Flow{}, conntrack.ReplyTaken, dropSNATExhausted
}

func (p *Pipeline) insertEvicting(f *workerio.Frame, reply *packet.Tuple, id uint32) (conntrack.Flow, conntrack.Outcome) {
	if !p.lane.HasRoom() {
		p.makeRoom() // spares a try that would fail
	}
	for attempt := 0; ; attempt++ {
		flow, outcome := p.lane.Insert(&f.Tuple, f.Hash, reply, f.Listener.ID, id)
		if outcome != conntrack.Full || attempt == insertAttempts || !p.makeRoom() {
			return flow, outcome
		}
	}
}

// freeReplyKey removes the flow that has a reply key, unless it is live. Another
// node's may be made to go even so.
func (p *Pipeline) freeReplyKey(reply *packet.Tuple, evenReplica bool) bool {
	flow, found := p.flows.Find(conntrack.FromBackend, reply, p.flows.Hash(reply))
	if !found {
		return true
	}
	if flow.State().Open() && (!evenReplica || !isReplica(&flow)) && !p.hasExpired(&flow) {
		flow.Unlock()
		return false
	}
	p.removeAndUnlock(&flow)
	return true
}

// setReplyTuple stores the tuple with which a backend would answer a client's. It is
// filled in place: a copy would wait for each narrow store.
func setReplyTuple(b *snapshot.Backend, client, reply *packet.Tuple) {
	reply.Src, reply.SrcPort, reply.Dst, reply.DstPort, reply.Proto = b.Addr, b.Port, client.Src, client.SrcPort, client.Proto
	if b.Port == 0 {
		reply.SrcPort = client.DstPort
	}
}
