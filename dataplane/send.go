package dataplane

import (
	"math"
	"math/rand/v2"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

// sender is the layer of a pipeline that rewrites packets, builds its own, and
// hands them to the Output.
type sender struct {
	view
	out     workerio.Output
	arrival arrival
	tracer  tracer

	rejectLimit, icmpLimit tokenBucket

	// Scratch space. The two frames are apart because their uses nest: a generated
	// packet may itself leave in fragments.
	generated      workerio.Frame // a packet that fwd makes, such as a reset or an ICMP error
	fragment       workerio.Frame
	adjacency      snapshot.Adjacency
	proxyHeaderBuf [packet.MaxProxyHeaderSize]byte
}

// arrival is the received frame that the pipeline is working on.
type arrival struct {
	frame *workerio.Frame
	port  uint8
	done  bool // the frame has been sent or dropped
}

// sendAndUnlock counts, rewrites and sends a packet that its flow has tracked.
func (s *sender) sendAndUnlock(flow *conntrack.Flow, f *workerio.Frame, l *snapshot.Listener) dropReason {
	id := flow.Backend()
	s.counters.addPacket(l.ID, id, f.From, f.Len())
	if !flow.Translated() {
		flow.Unlock()
		return s.sendDirect(f, l, id)
	}
	var to packet.Tuple // filled in place: copying it right after its small stores would stall the CPU
	flow.Rewrite(f.From, &to)
	flow.Unlock()
	return s.translate(f, l, &to, s.nextHop(f.From, f.Hash, id, to.Dst), edit{})
}

// translatedTuple is the tuple that a translated flow's packets leave with.
func translatedTuple(flow *conntrack.Flow, from conntrack.Direction) (to packet.Tuple) {
	flow.Rewrite(from, &to)
	return to
}

// edit is a change to a packet beyond its addresses and ports. The zero edit is none.
type edit struct {
	growth int // how many bytes apply adds
	apply  func()
}

// translate is the last step for every packet of a NAT flow. It does a router's
// checks, applies the edit, gives the packet its new tuple and sends it.
func (s *sender) translate(f *workerio.Frame, l *snapshot.Listener, to *packet.Tuple, hop fib.Hop, e edit) dropReason {
	w := egressVia(hop, to.Dst)
	w.translated = true
	if reason := s.checkTTLAndMTU(f, w.mtu-e.growth); reason != noDrop {
		return reason
	}
	if e.apply != nil {
		e.apply()
	}
	if f.Class == packet.ICMP {
		f.SetICMPAddresses(to.Src, to.Dst)
	} else {
		clampMSS(f, l)
		f.Translate(to)
	}
	return s.send(f, &w)
}

// sendDirect sends a packet, unchanged, to a backend that holds the VIP.
func (s *sender) sendDirect(f *workerio.Frame, l *snapshot.Listener, id uint32) dropReason {
	w, ok := s.backendEgress(l, id, f.Hash)
	var reason dropReason
	switch {
	case !ok:
		return dropNoRoute
	case w.tunnel != nil:
		reason = s.checkTTLAndMTU(f, w.mtu)
	case f.Len() > w.mtu:
		reason = s.checkMTU(f, w.mtu)
	}
	if reason != noDrop {
		return reason
	}
	clampMSS(f, l)
	return s.send(f, &w)
}

// needsMSSClamp reports whether a packet may announce an MSS that the listener limits.
func needsMSSClamp(f *workerio.Frame, l *snapshot.Listener) bool {
	return l.MaxMSS != 0 && carriesSYN(f)
}

func clampMSS(f *workerio.Frame, l *snapshot.Listener) {
	if needsMSSClamp(f, l) {
		f.TCP().ClampMSS(l.MaxMSS)
	}
}

// checkTTLAndMTU does a router's checks and decrements the TTL. It comes before any
// rewriting, so that an ICMP error quotes the packet as its sender knows it.
func (s *sender) checkTTLAndMTU(f *workerio.Frame, mtu int) dropReason {
	if f.TTL() <= 1 {
		s.sendICMPError(f, packet.TimeExceeded, 0)
		return dropTTL
	}
	if f.Len() > mtu {
		if reason := s.checkMTU(f, mtu); reason != noDrop {
			return reason
		}
	}
	f.DecrementTTL()
	return noDrop
}

// checkMTU answers a packet that is longer than the MTU with "too big",
// unless it may go in fragments.
func (s *sender) checkMTU(f *workerio.Frame, mtu int) dropReason {
	size := f.Len()
	if f.FragmentSize != 0 {
		size = f.FragmentSize
	}
	if !f.Is4() {
		// No IPv6 sender goes below this, so a tunnel with less room must fragment.
		mtu = max(mtu, packet.MinMTU6)
	}
	if size <= mtu || f.MayFragment() {
		return noDrop
	}
	s.sendICMPError(f, packet.TooBig, mtu)
	return dropTooBig
}

// send transmits a finished packet, in fragments if need be.
func (s *sender) send(f *workerio.Frame, w *egress) dropReason {
	if f.Len() <= w.mtu && f.FragmentSize == 0 {
		return s.transmit(f, w)
	}
	limit, id := w.mtu, fragmentID(f, w)
	if f.FragmentSize != 0 {
		limit = min(limit, f.FragmentSize)
	}
	s.counters.events[eventFragmented]++
	piece := &s.fragment
	for offset := 0; ; {
		next, ok := piece.BuildFragment(&f.Packet, offset, limit, id)
		if !ok {
			return dropTooBig
		}
		piece.Hash = f.Hash
		if reason := s.transmit(piece, w); reason != noDrop || next == 0 {
			return reason
		}
		offset = next
	}
}

// fragmentID keeps the sender's own ID where it chose one (RFC 791, section 3.2). A
// translated packet gets a random one, since two senders' IDs could clash behind one
// address.
func fragmentID(f *workerio.Frame, w *egress) uint32 {
	id, mask := f.FragmentID, uint32(math.MaxUint32)
	if f.Is4() {
		id, mask = uint32(f.ID4()), math.MaxUint16
	}
	if w.translated {
		id = 0
	}
	for id == 0 { // the kernel would renumber each fragment of ID 0
		id = rand.Uint32() & mask
	}
	return id
}

func entropyOf(hash uint64) uint32 { return uint32(hash >> 16) }

// transmit adds the outer headers and hands the packet to the output.
func (s *sender) transmit(f *workerio.Frame, w *egress) dropReason {
	if w.punt {
		return s.reinject(f)
	}
	if w.tunnel != nil {
		f.Encapsulate(w.tunnel.Tunnel, w.endpoint.Source, w.dst, w.tunnel.GUEPort, entropyOf(f.Hash))
	}
	switch w.hop.Reach {
	case fib.Direct:
		link := &s.snap.Routes.Links[w.hop.Link]
		f.Start = f.PrependEthernet(&w.hop.MAC, &link.MAC, link.VLAN)
		if !s.out.Link(link.Port, f) {
			return dropTXFull
		}
		return noDrop
	case fib.ViaKernel:
		return s.sendViaKernel(f, w.dst)
	}
	return dropNoRoute
}

// sendViaKernel has the kernel route a finished packet. A packet for this host is
// dropped instead: it would arrive on lo, which firewalls trust.
func (s *sender) sendViaKernel(f *workerio.Frame, towards packet.Addr) dropReason {
	if s.snap.Routes.DeliversLocally(towards.IP()) {
		return dropMartian
	}
	return s.countKernel(s.out.Kernel(f.IP(), towards))
}

func (s *sender) countKernel(taken bool) dropReason {
	if !taken {
		return dropKernelRefused
	}
	s.counters.events[eventViaKernel]++
	return noDrop
}
