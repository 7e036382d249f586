package dataplane

import (
	"example.com/fwd/conntrack"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

// A packet can skip Pipeline.forward in two ways: by the worker's fast path, or by
// the XDP flow cache. This file alone says when that is allowed, and when forward
// must give a flow up. A feature that looks at each packet of a flow adds its
// condition to canShortcut.

// stateChanging are the TCP flags that can change the state of a steady flow.
const stateChanging = packet.SYN | packet.FIN | packet.RST

// canShortcut reports whether a flow's packets in one direction need nothing but
// new headers, as long as they have no SYN, FIN or RST.
func (v *view) canShortcut(flow *conntrack.Flow, from conntrack.Direction) bool {
	l := v.listener(flow)
	switch {
	case !isSteady(flow) || v.hasEnded(flow) || l.Gate.LimitsPackets() || l.Gate.LimitsBandwidth():
		return false
	case flow.Protocol() == packet.TCP:
		return !hasFlag(flow, spliced) && (!l.ProxyProtocol || !flow.Edits().ProxyHeaderPending)
	}
	return from == conntrack.FromBackend || !l.ProxyProtocol && !v.mayChangeBackend(flow)
}

// isFeatureless reports whether nothing that canShortcut looks at applies to a
// steady flow. It is small enough to be inlined, and so saves most packets a call.
func isFeatureless(flow *conntrack.Flow, l *snapshot.Listener, b *snapshot.Backend) bool {
	return l.Gate == nil && l.QUIC == nil && !l.ProxyProtocol && !l.Ended && b.State <= snapshot.Draining && !hasFlag(flow, spliced)
}

// isSteady reports whether a flow is past its handshake and has not begun to close.
func isSteady(flow *conntrack.Flow) bool {
	return flow.State() == conntrack.Established || flow.State() == conntrack.Confirmed
}

// hasEnded reports whether the control plane wants a flow gone: it has ended the
// flow's backend or listener, or a new access rule denies its client.
func (v *view) hasEnded(flow *conntrack.Flow) bool {
	return v.lostTarget(flow) || v.aclDrop(flow) != noDrop
}

func (v *view) lostTarget(flow *conntrack.Flow) bool {
	return v.backend(flow).State == snapshot.Ended || v.listener(flow).Ended
}

// mayChangeBackend reports whether a client's next datagram may move a UDP flow.
// A failing backend keeps only TCP flows, and a QUIC packet can name another backend.
func (v *view) mayChangeBackend(flow *conntrack.Flow) bool {
	return v.backend(flow).State == snapshot.Failing || v.listener(flow).QUIC != nil
}

// isStale reports whether the flow that has a packet's key must be removed, rather
// than carry the packet.
func (t *tracker) isStale(flow *conntrack.Flow, f *workerio.Frame) bool {
	switch {
	case flow.Expired(t.now) || t.lostTarget(flow):
		return true
	case f.From == conntrack.FromBackend:
		return isAfterClose(f, flow)
	case f.Proto == packet.TCP:
		return f.TCP().IsInitialSYN() && t.replacesFlow(f, flow)
	}
	l := t.listener(flow)
	return t.mayChangeBackend(flow) && (l.QUIC == nil || t.isStaleQUIC(flow, l, f))
}
