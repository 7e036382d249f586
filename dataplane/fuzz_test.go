package dataplane_test

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"example.com/fwd/internal/lab/frames"
	"example.com/fwd/internal/lab/simulate"
	"example.com/fwd/internal/wire/packet"
)

// step is one packet of a script. The fuzzer could not guess checksums and SNAT
// ports, so it chooses a plausible packet and then overwrites two bytes of it.
type step struct {
	kind, flags, size, shape byte
	at, with                 [2]byte
}

const (
	stepSize, maxSteps = 8, 32
	fuzzedMTU          = 1400
)

type player struct {
	*rig
	flows [2]*flow
	last  []byte // what the backend got
	// sound holds while every packet fed was valid, so that all output must be.
	sound bool
}

func (p *player) packets(s step) (port uint8, packets [][]byte) {
	f := p.flows[s.shape&1]
	segment := f.request(s.flags, "")
	if s.kind&1 != 0 && f.seenAs.IsValid() {
		port, segment = back, f.reply(s.flags, "")
	}
	segment.Options, segment.MayFragment = s.shape&2 != 0, s.shape&4 != 0
	segment.Payload = make([]byte, int(s.size)<<(s.shape>>3&3)+int(s.shape>>5))
	if port == front {
		f.clientSeq = next(segment)
	} else {
		f.backendSeq = next(segment)
	}
	ip := segment.IP()
	switch s.kind >> 1 & 7 {
	case 0:
		if len(ip) > 200 {
			return port, frames.Fragments(ip, uint32(s.flags), 96+int(s.size)*8)
		}
	case 1:
		port, ip = front, fresh.ICMPError(frames.TooBig, int(s.size)*8, p.client, f.atClient(segment).IP())
	case 2:
		if p.last != nil {
			_, dst := frames.Addresses(p.last)
			port, ip = back, fresh.ICMPError(frames.TooBig, int(s.size)*8, dst, p.last[:min(len(p.last), 40+int(s.flags))])
		}
	}
	return port, [][]byte{ip}
}

func (p *player) play(s step) {
	port, packets := p.packets(s)
	if s.kind&0x10 != 0 {
		ip := packets[int(s.flags)%len(packets)]
		for i, at := range s.at {
			ip[int(at)%len(ip)] = s.with[i]
		}
		// A fragment's checksum, or one that is now a fragment's, cannot be mended.
		p.sound = p.sound && frames.Check(frames.FixChecksums(ip)) == nil && frames.Decode(ip).TransportLayer() != nil && len(packets) == 1
	}
	p.check(p.feed(port, packets...))
	if s.kind>>5 == 7 {
		p.check(p.Advance(time.Duration(s.size) * time.Second / 8))
	}
}

func (p *player) check(all []simulate.Sent) {
	for _, sent := range all {
		ip := sent.Bytes
		if sent.Egress >= 0 {
			ip = frames.StripEthernet(ip)
			if want := frames.Ethernet([6]byte(sent.Bytes), simulate.PortMAC(uint8(sent.Egress)), 0, ip); !bytes.Equal(sent.Bytes, want) {
				p.t.Fatalf("wrong Ethernet header: %x", sent.Bytes)
			}
		}
		if sent.Egress == back && len(ip) > fuzzedMTU || sent.Egress == front && len(ip) > 1500 {
			p.t.Fatalf("%d bytes on port %d", len(ip), sent.Egress)
		}
		p.checkPacket(ip)
		if _, dst := frames.Addresses(ip); sent.Egress == back && dst == p.outer.backend {
			p.observe(ip)
		}
	}
}

func (p *player) checkPacket(ip []byte) {
	check := frames.CheckHeader
	if p.sound {
		check = frames.Check
	}
	if err := check(ip); err != nil {
		p.t.Fatalf("%v: %x", err, ip)
	}
}

func (p *player) observe(ip []byte) {
	p.last = bytes.Clone(ip)
	if src, _ := frames.Addresses(ip); p.tunnels() && src == p.outer.ownBehind && p.sound {
		p.checkPacket(ip[p.overhead():])
	} else if transport := frames.Decode(ip).TransportLayer(); p.sound && p.translates() && transport != nil {
		f := p.flows[0]
		if len(transport.LayerContents()) == 8 {
			f = p.flows[1]
		}
		f.seenAs, _ = frames.Endpoints(ip)
	}
}

func FuzzPipeline(f *testing.F) {
	all := append(setups(), proxied()...)
	rigs := make([]*rig, len(all))
	random := rand.NewChaCha8([32]byte{})
	for i, s := range all {
		s.network[back].MTU, s.dataplaneKeys, s.tcpKeys = fuzzedMTU, ", max_flows: 16", ", max_mss: 1200"
		rigs[i] = s.start(f)
		handshake := []byte{0: 6, 1: syn, 8: 7, 9: syn | ack, 16: 6, 17: ack, 23: 0}
		for range 4 {
			script := make([]byte, 12*stepSize)
			_, _ = random.Read(script) // never fails
			f.Add(uint8(i), slices.Concat(handshake, script))
		}
	}
	f.Fuzz(func(t *testing.T, which uint8, script []byte) {
		r := rigs[int(which)%len(rigs)]
		r.t = t
		p := player{rig: r, flows: [2]*flow{r.flow(packet.TCP, 4000), r.flow(packet.UDP, 4000)}, sound: true}
		defer func() {
			r.Advance(time.Hour)
			r.expectFlows(0)
		}()
		for b := range slices.Chunk(script[:min(len(script)/stepSize, maxSteps)*stepSize], stepSize) {
			p.play(step{b[0], b[1], b[2], b[3], [2]byte(b[4:]), [2]byte(b[6:])})
		}
	})
}
