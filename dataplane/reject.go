package dataplane

import (
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

// reject answers a packet as a closed port would, and returns the given reason.
func (s *sender) reject(f *workerio.Frame, reason dropReason) dropReason {
	switch {
	case f.Proto != packet.TCP:
		s.sendICMPError(f, packet.PortUnreachable, 0)
	case f.TCP().Flags()&packet.RST != 0 || !s.isRemote(f.Src):
	default:
		s.sendReset(f)
	}
	return reason
}

func (s *sender) sendReset(f *workerio.Frame) {
	if !s.rejectLimit.take(s.now) {
		s.counters.events[eventRateLimited]++
		return
	}
	s.generated.BuildReset(&f.Packet)
	s.counters.events[eventResetSent]++
	s.originate(&s.generated, f.Hash)
}

// sendICMPError sends an ICMP error about a packet, though never about an error.
func (s *sender) sendICMPError(f *workerio.Frame, problem packet.ICMPError, mtu int) {
	if f.Class != packet.ICMP {
		s.sendICMPErrorAbout(&f.Packet, problem, mtu)
	}
}

func (s *sender) sendICMPErrorAbout(about *packet.Packet, problem packet.ICMPError, mtu int) {
	if !s.isRemote(about.Src) {
		return
	}
	if !s.icmpLimit.take(s.now) {
		s.counters.events[eventRateLimited]++
		return
	}
	// The VIP is the one address of ours that surely gets through to a client.
	from := about.Dst
	if !s.snap.Addresses.Find(from).Own {
		if own, ok := s.snap.Routes.Source(about.Src.IP()); ok {
			from = packet.AddrFrom(own)
		}
	}
	s.generated.BuildICMPError(problem, mtu, from, about)
	s.counters.events[eventErrorSent]++
	s.originate(&s.generated, s.flows.Hash(&about.Tuple))
}

// originate routes a packet that fwd made. It is no received frame, so its loss is not
// counted as a drop. The hash chooses among equal next hops.
func (s *sender) originate(f *workerio.Frame, hash uint64) {
	w := egressVia(s.snap.Routes.Lookup(f.Dst.IP(), uint32(hash)), f.Dst)
	f.Hash = hash
	s.send(f, &w)
}

// originateToClient sends such a packet to a flow's client, by the same next hop as
// the backend's replies. onward is the tuple of the flow's packets to the backend.
func (s *sender) originateToClient(f *workerio.Frame, onward *packet.Tuple) {
	reply := onward.Reverse()
	s.originate(f, s.flows.Hash(&reply))
}

// originateToBackend sends such a packet to a backend, by the same next hop as the
// flow with this key.
func (s *sender) originateToBackend(f *workerio.Frame, l *snapshot.Listener, backend uint32, key *packet.Tuple) {
	f.Hash = s.flows.Hash(key)
	if w, ok := s.backendEgress(l, backend, f.Hash); ok {
		s.send(f, &w)
	}
}
