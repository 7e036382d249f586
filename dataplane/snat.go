package dataplane

import (
	"math"
	"math/bits"
	"time"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
)

// pairedSource returns the SNAT address with the highest score below a bound, by
// rendezvous hashing. The score depends only on the client's address and the SNAT
// address. So a client has the same one for all its flows (RFC 4787, section 4.1), and
// adding or removing an address moves no other address's clients.
func pairedSource(b *snapshot.Backend, client *packet.Tuple, below uint64) (best *snapshot.SNATSource, score uint64) {
	// A score's low bits are its source's index plus one, so that max finds the best
	// source without a branch, which the CPU would mispredict half of the time.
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

// takePort allocates an SNAT address and port, and makes them the destination of
// reply.
func (t *tracker) takePort(b *snapshot.Backend, client, reply *packet.Tuple) *snapshot.SNATSource {
	for s, score := pairedSource(b, client, anyScore); s != nil; s, score = pairedSource(b, client, score) {
		if port, ok := t.ports.Take(s.Ports, s.Reserved); ok {
			reply.Dst, reply.DstPort = s.Addr, port
			return s
		}
	}
	return t.seizePort(b, client, reply)
}

// seizePort is takePort for when every port is in use. It evicts a flow that is not
// lasting and takes its port. It prefers the oldest, on the client's paired address.
func (t *tracker) seizePort(b *snapshot.Backend, client, reply *packet.Tuple) *snapshot.SNATSource {
	const tries, rest = 16 * reserveShare, time.Millisecond
	s, score := pairedSource(b, client, anyScore)
	for try := 0; try < tries && s != nil && t.now >= t.seizeFailedAt+rest; try++ {
		if try >= tries/2 {
			s, score = pairedSource(b, client, score)
			if s == nil {
				s, score = pairedSource(b, client, anyScore)
			}
		}
		port, ok := s.Ports.NextOldest(s.Reserved)
		if !ok {
			continue
		}
		reply.Dst, reply.DstPort = s.Addr, port
		holder, found := t.flows.Find(conntrack.FromBackend, reply, t.flows.Hash(reply))
		if found && (holder.State().Lasting() || isConnecting(&holder)) {
			holder.Unlock()
			s.Ports.RandomizeOutside(s.Reserved) // lasting flows have neighbouring ports, so jump elsewhere
			continue
		}
		if found {
			t.evictAndUnlock(&holder)
		}
		if claimed := s.Ports.Claim(reply.DstPort); claimed {
			t.counters.events[eventPortSeized]++
			return s
		}
	}
	if t.now >= t.seizeFailedAt+rest {
		t.seizeFailedAt = t.now // rest, or every packet of a flood would pay for a search
	}
	return nil
}

// findSNATSource finds the allocator of a fullnat flow's port. A snapshot keeps every
// source that has ports in use.
func findSNATSource(b *snapshot.Backend, snat packet.Addr, proto uint8) *snapshot.SNATSource {
	for i := range b.SNAT {
		if s := &b.SNAT[i]; s.Addr == snat && s.Proto == proto {
			return s
		}
	}
	return nil
}

// snatPortOf returns the SNAT port that a flow holds and its source, or nil.
func (v *view) snatPortOf(flow *conntrack.Flow) (*snapshot.SNATSource, uint16) {
	if v.listener(flow).Mode != snapshot.FullNAT || hasFlag(flow, foreignSNAT) {
		return nil, 0
	}
	snat, port := flow.ReplyDestination()
	return findSNATSource(v.backend(flow), snat, flow.Protocol()), port
}

// udpSNATSource returns the source of a UDP flow's SNAT port, or nil.
func (v *view) udpSNATSource(flow *conntrack.Flow) *snapshot.SNATSource {
	if flow.Protocol() != packet.UDP {
		return nil
	}
	source, _ := v.snatPortOf(flow)
	return source
}
