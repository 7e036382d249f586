package dataplane

import (
	"sync/atomic"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/workerio"
)

// A connection that cannot go on without its flow is reset when the flow ends.
// A reset may be lost, or miss the exact number while data is under way. So what
// either end sends afterwards is answered with another, which cannot miss.

// terminateAndUnlock removes a locked flow, and tells the ends of a connection that this cuts short.
func (p *Pipeline) terminateAndUnlock(flow *conntrack.Flow) { p.finish(flow, false) }

// cutsShort reports whether a flow's end is the end of an open connection. One
// that is not translated can go on by its hash, unless the control plane ended it.
// Nobody hears of a handshake that timed out, since its client may be forged.
func (p *Pipeline) cutsShort(flow *conntrack.Flow, killed bool) bool {
	if flow.Protocol() != packet.TCP || !flow.State().Open() {
		return false
	}
	return killed || !isReplica(flow) && (flow.Translated() && flow.State().Lasting() || p.hasEnded(flow))
}

// finish is end, for a flow that an operator may have killed.
func (p *Pipeline) finish(flow *conntrack.Flow, killed bool) {
	if isConnecting(flow) {
		p.abortConnectingAndUnlock(flow)
		return
	} else if !p.cutsShort(flow, killed) {
		p.removeAndUnlock(flow)
		return
	}
	p.withdraw(flow, cached) // for the latest sequence numbers
	l, id, key, state := p.snap.Listeners[flow.Service()], flow.Backend(), flow.Key(), flow.State()
	atClient, atBackend := flow.Sequences()
	towardsBackend := key
	if flow.Translated() {
		towardsBackend, atClient = translatedTuple(flow, conntrack.FromClient), atClient+flow.Edits().Offset
	}
	p.removeAndUnlock(flow)
	p.counters.events[eventFlowReset]++

	reset := &p.scratch.generated
	// A client that is still connecting is better served by its next SYN.
	if state != conntrack.SynSent && p.resetLimit.allow(p.now) {
		reset.BuildTCP(key.Reverse(), packet.RST|packet.ACK, atClient, atBackend)
		p.originateToClient(reset, &towardsBackend)
	}
	if p.resetLimit.allow(p.now) {
		reset.BuildTCP(towardsBackend, packet.RST, atBackend, 0)
		p.originateToBackend(reset, l, id, &key)
	}
}

// tombstones are the hashes of the latest open connections whose flows were
// removed. Most segments without a flow are reset anyway. These are for the two
// kinds that are not: a denied client's, and what may be a backend's own traffic.
type tombstones [1 << 16]atomic.Uint64

func (t *tombstones) of(hash uint64) *atomic.Uint64 { return &t[uint16(hash)] }

func (p *Pipeline) addTombstones(flow *conntrack.Flow) {
	for _, from := range backendFirst {
		if from == conntrack.FromClient || flow.Translated() {
			key := keyOf(flow, from)
			hash := p.flows.Hash(&key)
			p.tombstones.of(hash).Store(hash)
		}
	}
}

// hasTombstone reports whether a packet is of a connection that has a tombstone.
// A new handshake takes that away.
func (p *Pipeline) hasTombstone(f *workerio.Frame) bool {
	if f.Proto != packet.TCP || p.tombstones.of(f.Hash).Load() != f.Hash {
		return false
	}
	if f.TCP().Flags()&packet.SYN == 0 {
		return true
	}
	p.tombstones.of(f.Hash).CompareAndSwap(f.Hash, 0)
	return false
}

// deny drops a client's packet. It gets an answer only if its connection was open.
func (p *Pipeline) deny(f *workerio.Frame, reason dropReason) dropReason {
	if p.hasTombstone(f) {
		return p.reject(f, reason)
	}
	return reason
}
