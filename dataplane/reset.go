package dataplane

import (
	"sync/atomic"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/wire/flowstate"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/workerio"
)

// A connection that cannot go on without its flow is reset when the flow ends. A reset
// may be lost, or miss the exact sequence number while data is in flight. So whatever
// either end sends afterwards is answered with another reset, whose number is exact.

// terminateAndUnlock removes a flow that has expired or was ended. If that breaks an
// open connection, it resets both ends.
//
// An untranslated connection can go on without its flow, by its hash, unless the
// control plane ended it. A handshake that timed out gets no reset, since its source
// may be forged, and neither does a replica, which another node carries.
func (t *tracker) terminateAndUnlock(flow *conntrack.Flow) {
	if isConnecting(flow) || !isReplica(flow) && (flow.Translated() && flow.State().Lasting() || t.hasEnded(flow)) {
		t.killAndUnlock(flow)
	} else {
		t.removeAndUnlock(flow)
	}
}

// killAndUnlock removes a flow, and resets both ends if it is an open TCP connection.
func (t *tracker) killAndUnlock(flow *conntrack.Flow) {
	if isConnecting(flow) {
		t.abortConnectingAndUnlock(flow)
		return
	}
	if flow.Protocol() != packet.TCP || !flow.State().Open() {
		t.removeAndUnlock(flow)
		return
	}
	t.offloader.uncache(flow, cached) // for the latest sequence numbers
	l, id, key, state := t.listener(flow), flow.Backend(), flow.Key(), flow.State()
	atClient, atBackend := flow.Sequences()
	if hasFlag(flow, foreignSNAT) { // the replies pass another node, so only the client's ACK is current
		var saved flowstate.Saved
		flow.Save(&saved, t.now)
		atClient = saved.Sides[conntrack.FromClient].Ack
	}
	towardsBackend := key
	if flow.Translated() {
		towardsBackend, atClient = translatedTuple(flow, conntrack.FromClient), atClient+flow.Edits().SeqOffset
	}
	t.removeAndUnlock(flow)
	t.counters.events[eventFlowReset]++

	reset := &t.generated
	// A client that is still connecting is better served by its next SYN.
	if state != conntrack.SynSent {
		if t.resetLimit.take(t.now) {
			reset.BuildTCP(key.Reverse(), packet.RST|packet.ACK, atClient, atBackend)
			t.originateToClient(reset, &towardsBackend)
		}
	}
	if t.resetLimit.take(t.now) {
		reset.BuildTCP(towardsBackend, packet.RST, atBackend, 0)
		t.originateToBackend(reset, l, id, &key)
	}
}

// tombstones are the hashes of open connections whose flows were removed lately. Most
// segments without a flow get a reset anyway. Two kinds get one only if they have a
// tombstone: a denied client's, and what might be a backend's own traffic.
type tombstones [1 << 16]atomic.Uint64

func (t *tombstones) of(hash uint64) *atomic.Uint64 { return &t[uint16(hash)] }

func (t *tracker) addTombstones(flow *conntrack.Flow) {
	for _, from := range backendFirst {
		if from == conntrack.FromClient || flow.Translated() {
			key := keyOf(flow, from)
			hash := t.flows.Hash(&key)
			t.tombstones.of(hash).Store(hash)
		}
	}
}

// checkTombstone reports whether a packet belongs to a connection whose flow was
// removed. A SYN clears the tombstone, since it begins another connection.
func (t *tracker) checkTombstone(f *workerio.Frame) bool {
	if f.Proto != packet.TCP || t.tombstones.of(f.Hash).Load() != f.Hash {
		return false
	}
	if f.TCP().Flags()&packet.SYN == 0 {
		return true
	}
	t.tombstones.of(f.Hash).CompareAndSwap(f.Hash, 0)
	return false
}

// deny drops a client's packet. It gets an answer only if its connection was open.
func (t *tracker) deny(f *workerio.Frame, reason dropReason) dropReason {
	if wasOpen := t.checkTombstone(f); wasOpen {
		return t.reject(f, reason)
	}
	return reason
}

// abortConnectingAndUnlock removes a flow for which the SYN proxy has not reached the
// backend, and resets its client.
func (t *tracker) abortConnectingAndUnlock(flow *conntrack.Flow) {
	key, cookie := flow.Key(), flow.Edits().SeqOffset
	_, first := flow.Sequences()
	t.removeAndUnlock(flow)
	if t.resetLimit.take(t.now) {
		t.counters.events[eventResetSent]++
		t.generated.BuildTCP(key.Reverse(), packet.RST|packet.ACK, cookie+1, first)
		t.originate(&t.generated, t.flows.Hash(&key))
	}
}
