package dataplane

import (
	"math/rand/v2"
	"time"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/natport"
	"example.com/fwd/internal/packet"
	"example.com/fwd/internal/snapshot"
)

// firstSource is where a flow tries first to get a port. Its hash spreads flows
// over the addresses.
func firstSource(b *snapshot.Backend, hash uint64) int {
	return int(uint64(uint16(hash>>16)) * uint64(len(b.Sources)) >> 16)
}

// takePort makes a free SNAT address and port the destination of reply.
func takePort(b *snapshot.Backend, reply *packet.Tuple, hash uint64) *snapshot.Source {
	at := firstSource(b, hash)
	for range b.Sources {
		if s := &b.Sources[at]; s.Proto == reply.Proto && s.Reserved != nil {
			if port, ok := s.Ports.Take(s.Reserved); ok {
				reply.Dst, reply.DstPort = s.Addr, port
				return s
			}
		}
		if at++; at == len(b.Sources) {
			at = 0
		}
	}
	return nil
}

// seizePort is takePort for when every port is taken. It evicts the holder of
// one that is not lasting, and as far as it can the oldest.
func (p *Pipeline) seizePort(b *snapshot.Backend, reply *packet.Tuple) *snapshot.Source {
	const tries, rest = 16 * spareShare, time.Millisecond
	for try := 0; try < tries && len(b.Sources) > 0 && p.now >= p.seizeFailedAt+rest; try++ {
		s := &b.Sources[rand.N(len(b.Sources))]
		if s.Proto != reply.Proto || s.Reserved == nil {
			continue
		}
		reply.Dst, reply.DstPort = s.Addr, s.Ports.Oldest(s.Reserved)
		holder, found := p.flows.Find(conntrack.FromBackend, reply, p.flows.Hash(reply))
		if found && (holder.State().Lasting() || isConnecting(&holder)) {
			holder.Unlock()
			s.Ports.Scatter() // lasting flows lie in runs
			continue
		} else if found {
			p.evict(&holder)
		}
		if s.Ports.Claim(reply.DstPort) {
			p.counters.events[eventPortSeized]++
			return s
		}
	}
	if p.now >= p.seizeFailedAt+rest {
		p.seizeFailedAt = p.now // a search must not be every packet's price
	}
	return nil
}

// sourceOf finds where a fullnat flow's port came from. A snapshot keeps every
// Source that has ports out.
func sourceOf(b *snapshot.Backend, snat packet.Addr, proto uint8) *snapshot.Source {
	for i := range b.Sources {
		if s := &b.Sources[i]; s.Addr == snat && s.Proto == proto {
			return s
		}
	}
	return nil
}

// portOf returns the SNAT port that a flow holds and where it came from, or nil.
func (p *Pipeline) portOf(flow *conntrack.Flow) (*natport.Allocator, uint16) {
	if p.snap.Listeners[flow.Service()].Mode != snapshot.FullNAT || *flow.Notes()&borrowed != 0 {
		return nil, 0
	}
	snat, port := flow.ReplyDestination()
	return sourceOf(&p.snap.Backends[flow.Backend()], snat, flow.Protocol()).Ports, port
}

// datagramPorts returns where a UDP flow's SNAT port came from, or nil.
func (p *Pipeline) datagramPorts(flow *conntrack.Flow) *natport.Allocator {
	if flow.Protocol() != packet.UDP {
		return nil
	}
	ports, _ := p.portOf(flow)
	return ports
}
