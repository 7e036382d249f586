package dataplane

import (
	"net/netip"
	"time"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
	"example.com/fwd/internal/xdp/flowcache"
)

// With offload, a worker that meets a flood tells the XDP program how to deal with the rest of it:
// to pass a listener's SYNs by Maglev, to answer them with cookies, or to drop a range of clients.

// rulingsPerSecond bounds what a flood from ever new ranges can cost a worker.
const rulingsPerSecond = 50_000

// A source is flooding if a limit refuses so many of its packets in a row within a millisecond.
const floodRefusals = 32

// mustGoByHash reports whether a new connection in dsr or a tunnel may be left without a flow, and
// so must start where its packets would then go.
func (t *tracker) mustGoByHash(f *workerio.Frame) bool {
	l, cache := f.Listener, t.offloader.cache
	pressed := t.underPressure() || hasSoleRecords(l) && !t.hasRoomToSpare()
	if !isInitialSYN(f) || !cache.Enabled() || !passesSYNs(l) {
		return pressed
	}
	// Many handshakes are enough where the hash decides anyway. Elsewhere they only keep a flood
	// going, or a trickle of forged SYNs would override the policy.
	if !pressed && t.occupancy.unproven.Load()+t.counters.delta.unproven >= maxHalfOpen {
		pressed = !l.Untracked && goesByHash(l) || cache.Flooded(l.ID, t.now)
	}
	if pressed {
		cache.NoteFlood(l.ID, t.now, 0, false)
		t.offloader.noteAdmission(f)
	}
	return pressed || cache.Flooded(l.ID, t.now)
}

// passesSYNs reports whether a listener's table alone can say where a SYN goes under pressure.
func passesSYNs(l *snapshot.Listener) bool {
	return !l.Mode.IsNAT() && l.Picker.Len() > 0 && !l.Picker.Persists() && !l.Gate.LimitsFlows() && !l.Gate.LimitsPackets() &&
		(l.Untracked && !l.Gate.LimitsBandwidth() || l.History == nil) && l.Replaces == nil
}

func sendsCookies(l *snapshot.Listener) bool {
	return l.SYNProxy != snapshot.Never && l.Picker.Len() > 0 && !l.Gate.LimitsPackets()
}

// noteAdmission lets the XDP program admit a packet's client, and those around it. For cookies it
// must also know the way back.
func (o *offloader) noteAdmission(f *workerio.Frame) {
	if l := f.Listener; o.cache.Enabled() && (l.Gate != nil || l.Mode.IsNAT()) && !l.Gate.LimitsPackets() {
		o.rule(f, flowcache.Ruling{})
	}
}

// noteRefusal has the XDP program drop what would be refused as this packet was.
func (o *offloader) noteRefusal(f *workerio.Frame, verdict acl.Verdict) {
	ruling := flowcache.Ruling{Drop: uint8(verdictDrops[verdict]), OnlySYNs: verdict == acl.SourceFlows}
	switch {
	case verdict == acl.Admitted || verdict == acl.ServiceFlows || verdict == acl.ServicePackets || !o.cache.Enabled():
	case verdict == acl.SourcePackets || verdict == acl.SourceFlows && isInitialSYN(f): // nothing tells a flow's first datagram from the rest
		client, level := f.Src.IP(), 3
		if client.Is6() {
			level = 2 // a source is a /64
		}
		if o.refused != client || o.now-o.refusedAt > time.Millisecond {
			o.refused, o.refusedAt, o.refusals = client, o.now, 0
		}
		o.refusals++
		ruling.Until = o.now + f.Listener.Gate.Penalty(client, verdict, o.refusals >= floodRefusals, o.now)
		o.cache.Rule(f.Listener.Epoch, client, level, ruling)
	case verdict != acl.SourceFlows:
		o.rule(f, ruling)
	}
}

// rule stores a ruling for the widest range around the packet's client for which it holds.
func (o *offloader) rule(f *workerio.Frame, ruling flowcache.Ruling) {
	if allowed := o.rulings.take(o.now); !allowed {
		return
	}
	l, client := f.Listener, f.Src.IP()
	needsHop := ruling.Drop == 0 && l.Mode.IsNAT()
	if needsHop {
		ruling.Hop = o.snap.Routes.Lookup(client, uint32(f.Hash))
		if ruling.Hop.Reach != fib.Direct {
			return
		}
	}
	for level, bits := range fib.RangeBits(client) {
		if clients := netip.PrefixFrom(client, bits).Masked(); l.Gate.Uniform(client, clients) && (!needsHop || o.snap.Routes.Uniform(clients)) {
			o.cache.Rule(l.Epoch, client, level, ruling)
			return
		}
	}
}

// missedSYN reports whether a client's segment is of a new connection, whose SYN the XDP program
// handled without seeing this older flow with the same key.
func (p *Pipeline) missedSYN(flow *conntrack.Flow, f *workerio.Frame) bool {
	if f.Proto != packet.TCP || f.From != conntrack.FromClient || !p.offloader.cache.Flooded(f.Listener.ID, p.now) ||
		f.TCP().Flags()&(packet.SYN|packet.RST) != 0 || isConnecting(flow) {
		return false
	}
	const window = 1 << 26
	p.offloader.takeUsage(flow, cached)
	atClient, atBackend := flow.Sequences()
	if seq, ack := f.TCP().Seq(), f.TCP().Ack(); !flow.Translated() {
		far := func(a, b uint32) bool { return a-b+window >= 2*window }
		return flow.Finished() && atBackend-seq >= window || flow.State().Lasting() && far(atBackend, seq) && far(atClient, ack)
	}
	lag := atClient + flow.Edits().SeqOffset - f.TCP().Ack()
	return (flow.State().Lasting() && lag >= window || !flow.State().Lasting() && lag != 0) && p.synProxy.returnsCookie(f)
}
