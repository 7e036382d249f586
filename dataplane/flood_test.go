package dataplane_test

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"example.com/fwd/internal/lab/frames"
	"example.com/fwd/internal/wire/packet"
)

// forgedSources is ten times what the table holds.
const forgedSources = 640

// forge feeds what those sources send, and lets the backend answer them.
func (r *rig) forge(proto uint8, flags ...uint8) {
	for n := range forgedSources {
		f := r.flow(proto, 0)
		f.from = netip.AddrPortFrom(r.client.Next(), uint16(1024+n))
		for _, flag := range flags {
			sent := r.feed(front, f.request(flag, "").IP())
			f.clientSeq += uint32(flag & syn / syn)
			if r.translates() && len(sent) == 1 && sent[0].Egress == back {
				f.seenAs, _ = frames.Endpoints(frames.StripEthernet(sent[0].Bytes))
				reply := f.reply(syn|ack, "")
				reply.Seq += 1 << 30 // which a forger cannot know
				r.feed(back, reply.IP())
			}
		}
	}
	r.seen = r.counted()
}

func TestAFloodLeavesRoomAndEvictsNobody(t *testing.T) {
	floods := map[string]func(*rig){
		"SYNs":              func(r *rig) { r.forge(packet.TCP, syn) },
		"SYNs and ACKs":     func(r *rig) { r.forge(packet.TCP, syn, ack) },
		"answered UDP":      func(r *rig) { r.forge(packet.UDP, 0) },
		"two-datagram UDP":  func(r *rig) { r.forge(packet.UDP, 0, 0) },
		"midstream packets": func(r *rig) { r.forge(packet.TCP, ack, ack) },
	}
	for name, flood := range floods {
		t.Run(name, func(t *testing.T) {
			each(t, setups("nat", "fullnat", "dsr"), func(t *testing.T, s setup) {
				r := s.start(t)
				idle := []*flow{r.open(packet.TCP, 80), r.open(packet.UDP, 81)}
				flood(r)
				for _, f := range idle {
					f.send(f.request(ack, "still here"))
					f.answer(f.reply(ack, "so am I"))
				}
				if lasting := r.Lasting(); lasting > 64-64/8 {
					t.Errorf("%d of 64 flows can no longer be evicted", lasting)
				}
				r.only(r.feed(front, r.flow(packet.UDP, 82).request(0, "").IP()))
				if r.Drops()["table_full"] != 0 {
					t.Errorf("a new client was turned away: %v", r.Drops())
				}
			})
		})
	}
}

func TestAUDPFloodLeavesSNATPorts(t *testing.T) {
	s := setups("fullnat")[0]
	t.Run("of an address of fwd's", func(t *testing.T) { floodSNATPorts(t, s) })
	s.snat = s.ownBehind // so that the kernel's ports are reserved
	t.Run("of the host's own address", func(t *testing.T) { floodSNATPorts(t, s) })
}

func floodSNATPorts(t *testing.T, s setup) {
	s.dataplaneKeys = ", max_flows: 200000"
	r := s.start(t)
	idle := r.open(packet.UDP, 80)
	request := r.flow(packet.UDP, 0).request(0, "")
	request.Src, request.Checksum = netip.AddrPortFrom(r.client.Next(), 0), frames.ChecksumAbsent
	frame := r.frame(front, request.IP())
	for port := range uint16(65000) {
		be.PutUint16(frame[packet.EthernetSize+20:], port+1)
		r.Feed(front, frame, frame)
	}
	r.seen = r.counted()
	if r.seen["snat_exhausted"] != 0 || r.seen["snat_ports_seized"] == 0 {
		t.Errorf("counted %v", r.seen)
	}
	idle.send(idle.request(0, "still here"))
}

func TestBlindSegmentsEndNoFlow(t *testing.T) {
	each(t, setups("nat", "fullnat"), func(t *testing.T, s setup) {
		s.dataplaneKeys = ", timeouts: {closing: 1s}"
		r := s.start(t)
		f := r.open(packet.TCP, 4000)
		for _, flags := range []uint8{ack, rst, rst | ack, fin | ack} {
			for _, miss := range []uint32{1 << 21, 1 << 31, 1<<32 - 1<<21} {
				request, reply := f.request(flags, ""), f.reply(flags, "")
				request.Seq, reply.Seq = request.Seq+miss, reply.Seq+miss
				r.feed(front, request.IP())
				if flags != ack {
					r.feed(back, reply.IP())
				}
			}
		}
		inWindow := f.request(rst, "")
		inWindow.Seq += 100
		r.feed(front, inWindow.IP())
		r.Advance(5 * time.Second)
		f.send(f.request(ack, "still here"))

		f.send(f.request(rst, ""))
		r.Advance(5 * time.Second)
		r.expectFlows(0)
	})
}

func TestAFloodEvictsNoClientThatHasProvedItself(t *testing.T) {
	f := synProxied("nat")[0].start(t).flow(packet.TCP, 4000)
	f.halfway()
	f.forge(packet.UDP, 0)
	if sent := f.feed(back, f.reply(syn|ack, "").IP()); len(sent) != 2 {
		t.Errorf("sent %x, want the ends of both handshakes", sent)
	}
}

// fwd cannot tell these modes' handshakes from forged ones. Each must either keep its flow or do without one.
func TestADirectHandshakeEndsWhereItBeganWhateverTheFlood(t *testing.T) {
	for _, policy := range []string{"maglev", "round_robin", "least_conn", "two_choices"} {
		for _, protocol := range []uint8{packet.TCP, packet.UDP} {
			for _, s := range setups("dsr", "ipip") {
				s.poolKeys = ", policy: " + policy
				r := s.start(t)
				if err := r.Reload(strings.Replace(s.config(), `"], table_size`, `", "`+s.spare.String()+`"], table_size`, 1)); err != nil {
					t.Fatal(err)
				}
				nextHop := func(port uint16, flags uint8) [6]byte {
					return [6]byte(r.feed(front, r.flow(packet.TCP, port).request(flags, "").IP())[0].Bytes)
				}
				for round, when := range []string{"before", "during"} {
					began := map[uint16][6]byte{}
					for port := range uint16(12) {
						port += 100 + 100*uint16(round)
						began[port] = nextHop(port, syn)
					}
					r.forge(protocol, syn)
					for port, first := range began {
						if then := nextHop(port, ack); then != first {
							t.Fatalf("%s, %s, %s a flood of protocol %d: the SYN went to %x and the ACK to %x", s.mode, policy, when, protocol, first, then)
						}
					}
				}
			}
		}
	}
}

func TestAHandshakeUnderWayOutlastsTheStartOfAFlood(t *testing.T) {
	f := setups("fullnat")[0].start(t).flow(packet.TCP, 4000)
	f.send(f.request(syn, ""))
	f.answer(f.reply(syn|ack, ""))
	f.forge(packet.UDP, 0)
	f.send(f.request(ack, ""))
}
