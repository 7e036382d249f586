package dataplane

import (
	"math"
	"math/bits"
	"time"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
)

// pairedSource is the SNAT address that a client likes best, of those that score
// less than a bound. It goes by the two addresses alone, so a client has the
// same for all its flows (RFC 4787, section 4.1), whatever their backend and
// protocol, and an address that is added or removed moves no other's clients.
func pairedSource(b *snapshot.Backend, client *packet.Tuple, below uint64) (best *snapshot.SNATSource, score uint64) {
	// A score ends in its source's place, from 1, so that finding the best takes
	// no branch: one that goes by a hash is guessed wrong half of the time.
	const place = 1<<16 - 1
	name := mix(client.Src.Hi*0x9e3779b97f4a7c15 ^ client.Src.Lo)
	for i := range b.SNAT {
		s := &b.SNAT[i]
		its := mix(name^bits.RotateLeft64(s.Addr.Hi, 32)^s.Addr.Lo)&^place | uint64(i+1)
		if s.Proto == client.Proto && s.Reserved != nil && its < below {
			score = max(score, its)
		}
	}
	if score == 0 {
		return nil, 0
	}
	return &b.SNAT[score&place-1], score
}

// anyScore is above every score.
const anyScore = math.MaxUint64

// mix scatters numbers that are close to each other.
func mix(x uint64) uint64 {
	high, low := bits.Mul64(x^0x2d358dccaa6c78a5, bits.RotateLeft64(x, 32)^0x8bb84b93962eacc9)
	return high ^ low
}

// takePort makes a free SNAT address and port the destination of reply.
func (p *Pipeline) takePort(b *snapshot.Backend, client, reply *packet.Tuple) *snapshot.SNATSource {
	for s, score := pairedSource(b, client, anyScore); s != nil; s, score = pairedSource(b, client, score) {
		if port, ok := p.ports.Take(s.Ports, s.Reserved); ok {
			reply.Dst, reply.DstPort = s.Addr, port
			return s
		}
	}
	return p.seizePort(b, client, reply)
}

// seizePort is takePort for when every port is taken. It evicts the holder of
// one that is not lasting, and as far as it can the oldest, on the client's
// own address.
func (p *Pipeline) seizePort(b *snapshot.Backend, client, reply *packet.Tuple) *snapshot.SNATSource {
	const tries, rest = 16 * reserveShare, time.Millisecond
	s, score := pairedSource(b, client, anyScore)
	for try := 0; try < tries && s != nil && p.now >= p.seizeFailedAt+rest; try++ {
		if try >= tries/2 {
			if s, score = pairedSource(b, client, score); s == nil {
				s, score = pairedSource(b, client, anyScore)
			}
		}
		port, ok := s.Ports.Oldest(s.Reserved)
		if !ok {
			continue
		}
		reply.Dst, reply.DstPort = s.Addr, port
		holder, found := p.flows.Find(conntrack.FromBackend, reply, p.flows.Hash(reply))
		if found && (holder.State().Lasting() || isConnecting(&holder)) {
			holder.Unlock()
			s.Ports.ScatterAmong(s.Reserved) // lasting flows lie in runs
			continue
		} else if found {
			p.evictAndUnlock(&holder)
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

// findSNATSource finds where a fullnat flow's port came from. A snapshot keeps every
// Source that has ports out.
func findSNATSource(b *snapshot.Backend, snat packet.Addr, proto uint8) *snapshot.SNATSource {
	for i := range b.SNAT {
		if s := &b.SNAT[i]; s.Addr == snat && s.Proto == proto {
			return s
		}
	}
	return nil
}

// snatPortOf returns the SNAT port that a flow holds and where it came from, or nil.
func (p *Pipeline) snatPortOf(flow *conntrack.Flow) (*snapshot.SNATSource, uint16) {
	if p.snap.Listeners[flow.Service()].Mode != snapshot.FullNAT || *flow.Notes()&foreignSNAT != 0 {
		return nil, 0
	}
	snat, port := flow.ReplyDestination()
	return findSNATSource(&p.snap.Backends[flow.Backend()], snat, flow.Protocol()), port
}

// udpSNATSource returns where a UDP flow's SNAT port came from, or nil.
func (p *Pipeline) udpSNATSource(flow *conntrack.Flow) *snapshot.SNATSource {
	if flow.Protocol() != packet.UDP {
		return nil
	}
	source, _ := p.snatPortOf(flow)
	return source
}
