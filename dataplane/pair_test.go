package dataplane_test

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"example.com/fwd/internal/lab/frames"
	"example.com/fwd/internal/lab/simulate"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/flowrecord"
)

// Each test here is about two features where they meet.

// successor is a new process with another setup and all of this one's flows.
func (r *rig) successor(s setup, prepare func(*rig)) *rig {
	r.t.Helper()
	var records []flowrecord.Record
	for _, n := range r.Pipeline.SyncMessages(0) {
		records = append(records, n.Record)
	}
	successor, count := s.start(r.t), flowrecord.RestoreStats{}
	prepare(successor)
	successor.Restore(records, &count)
	if count.Flows != len(records) {
		r.t.Fatalf("of %d flows: %+v", len(records), count)
	}
	return successor
}

func alone(*rig)        {}
func inAFleet(r *rig)   { r.Share(true) }
func (f *flow) settle() { f.seen = f.counted() }

// offer takes a connection with the PROXY protocol as far as the backend's SYN-ACK.
func (f *flow) offer() {
	f.t.Helper()
	call := f.one(front, f.request(syn, "").IP(), back)
	f.clientSeq++
	answer := f.reply(syn|ack, "")
	answer.Ack = call.Seq + 1
	f.one(back, answer.IP(), front)
	f.backendSeq++
}

// openProxied returns a connection whose header is sent, but not acknowledged.
func (r *rig) openProxied() *flow {
	r.t.Helper()
	f := r.flow(packet.TCP, 4000)
	f.offer()
	f.one(front, f.request(ack, "").IP(), back)
	return f
}

// openSpliced returns a connection of the SYN proxy, and the client's idea of the backend's sequence number.
func (r *rig) openSpliced() (*flow, uint32) {
	r.t.Helper()
	f := r.flow(packet.TCP, 4000)
	cookie, call := f.halfway()
	answer := f.reply(syn|ack, "")
	answer.Ack = call.Seq + 1
	f.feed(back, answer.IP())
	f.backendSeq++
	f.settle()
	return f, cookie.Seq + 1
}

func TestRulesHoldForAFlowThatComesFromAPeer(t *testing.T) {
	each(t, setups("nat", "fullnat", "dsr"), func(t *testing.T, s setup) {
		a, b := s.start(t), s.start(t)
		earlier := a.open(packet.TCP, 4000)
		a.syncFlows(b, flowrecord.SyncNew)
		b.block(s.client)
		b.Advance(time.Second)
		later := a.open(packet.UDP, 4001)
		a.syncFlows(b, flowrecord.SyncUpdate)
		b.expectLoad(0, 2)

		earlier.rig, later.rig = b, b
		later.expectSilence(later.request(0, "moved"), "blocked")
		moved := earlier.request(ack, "moved")
		b.expect(b.feed(front, moved.IP()), counts{"blocked": 1, "flows_reset": 1, "resets_sent": 1}, append(earlier.resets(), earlier.rejection(moved))...)
		b.expectFlows(0)
		b.expectLoad(0, 0)
	})
}

func TestRulesHoldForAFlowThatIsRestored(t *testing.T) {
	for name, prepare := range map[string]func(*rig){"alone": alone, "in a fleet": inAFleet} {
		t.Run(name, func(t *testing.T) {
			s := setups("fullnat")[0]
			r := s.start(t)
			denied, other := r.open(packet.UDP, 4000), r.neighbour(packet.UDP, 1)
			r.feed(front, other.request(0, "").IP(), other.request(0, "").IP())
			r = r.successor(s.withKeys("deny: %q", s.client), prepare)
			r.Advance(time.Second)
			denied.rig = r
			denied.expectSilence(denied.request(0, ""), "denied_prefix")
			r.only(r.feed(front, other.request(0, "").IP()))
			r.expectFlows(1)
		})
	}
}

// A flow can outlive its connection: after a crash, or as a peer's replica.
func TestAReusedPortGetsItsOwnHandshakeAfterARestart(t *testing.T) {
	s := setups("fullnat")[0]
	proxy, splice := s.withKeys("proxy_protocol: true"), synProxied("fullnat")[0]
	for name, s := range map[string]setup{"PROXY": proxy, "SYN proxy": splice, "both": splice.withKeys("proxy_protocol: true")} {
		t.Run(name, func(t *testing.T) {
			var f *flow
			if s == proxy {
				f = s.start(t).openProxied()
			} else {
				f, _ = s.start(t).openSpliced()
			}
			f.one(back, f.reply(ack, "").IP(), front)
			f.rig = f.successor(s, alone)
			again := f.request(syn, "")
			again.Seq += 1 << 30

			// A backend that still has the connection acknowledges, and it goes on.
			question := headerOf(t, f.feed(front, again.IP())[0], back)
			if question.SYN || len(question.Payload) != 0 || question.Ack != f.backendSeq || int32(question.Seq-f.clientSeq) >= 0 {
				t.Fatalf("the backend got %+v, want an old and empty segment", question.TCP)
			}
			f.one(back, f.reply(ack, "").IP(), front)
			f.expectLoad(1, 0)

			f.feed(front, again.IP())
			gone := f.reply(rst, "")
			gone.Seq = question.Ack
			f.one(back, gone.IP(), front)
			f.expectLoad(0, 0)
			if s != proxy {
				f.halfway()
			} else if call := f.one(front, again.IP(), back); !call.SYN || call.Seq != again.Seq-uint32(s.proxySize) {
				t.Errorf("the next connection began with %+v, want room for the header", call.TCP)
			}
		})
	}
}

func TestNoDataOfTheClientTakesThePlaceOfThePROXYHeader(t *testing.T) {
	each(t, proxied(), func(t *testing.T, s setup) {
		r := s.start(t)
		expectPlaceKept := func(f *flow) {
			t.Helper()
			early := f.request(ack, strings.Repeat("x", s.proxySize))
			early.Seq -= uint32(s.proxySize)
			for _, sent := range r.feed(front, early.IP()) {
				if src, _ := frames.Endpoints(frames.StripEthernet(sent.Bytes)); src == f.seenAs && bytes.Contains(sent.Bytes, early.Payload) {
					t.Errorf("the backend got %+v", headerOf(t, sent, back).TCP)
				}
			}
		}
		expectPlaceKept(r.openProxied())

		// A second SYN with another number must not move the place.
		f := r.flow(packet.TCP, 4001)
		f.offer()
		second := f.request(syn, "")
		second.Seq -= 1 << 20
		r.feed(front, second.IP())
		expectPlaceKept(f)
		r.expectFlows(2)
	})
}

func TestThePROXYHeaderOutlastsARestart(t *testing.T) {
	each(t, proxied(), func(t *testing.T, s setup) {
		f := s.start(t).openProxied()
		f.rig = f.successor(s, alone)
		if again := f.one(front, f.request(ack, "").IP(), back); !bytes.Equal(again.Payload, f.proxyHeader()) {
			t.Fatalf("the backend got %+v, want the header", again.TCP)
		}
		f.answer(f.reply(ack, "hello"))
		f.rig = f.successor(s, alone)
		f.send(f.request(ack, ""))
	})
}

// With an SNAT address for each node, the replies of a flow that has moved pass the first.
func TestAPeerSaysThatThePROXYHeaderHasArrived(t *testing.T) {
	s := proxied()[0]
	elsewhere := s
	elsewhere.snat = s.snat.Next()
	a, b := s.start(t), elsewhere.start(t)
	f := a.openProxied()
	a.syncFlows(b, flowrecord.SyncNew)
	b.feed(front, f.request(ack, "").IP())
	f.answer(f.reply(ack, "hello"))
	a.syncFlows(b, flowrecord.SyncUpdate)
	f.rig = b
	f.settle()
	f.send(f.request(ack, ""))
	b.expectLoad(1, 0)
}

func TestThePROXYHeaderPrecedesFragmentsAndLeavesTheMSS(t *testing.T) {
	each(t, proxied(), func(t *testing.T, s setup) {
		s.tcpKeys = ", max_mss: 1200"
		r := s.start(t)
		clamped := r.flow(packet.TCP, 4000)
		if mss, _ := clamped.one(front, with(clamped.request(syn, ""), mssOption(1460)), back).option(2); be.Uint16(mss) != 1200 {
			t.Errorf("the backend was offered an MSS of %d", be.Uint16(mss))
		}
		f := r.flow(packet.TCP, 4001)
		f.offer()
		request := large(f.request(ack, ""))
		sent := r.feed(front, frames.Fragments(request.IP(), 7, 1200)...)
		if !bytes.Equal(headerOf(t, sent[0], back).Payload, f.proxyHeader()) {
			t.Errorf("the backend got %x first", sent[0].Bytes)
		}
		f.expectInFragments(sent[1:], 1500, request)
	})
}

func TestASYNProxyHandshakeOutlastsAnUpgrade(t *testing.T) {
	each(t, synProxied("nat", "fullnat"), func(t *testing.T, s setup) {
		f := s.start(t).flow(packet.TCP, 4000)
		cookie, call := f.halfway()
		f.rig = f.successor(s, alone)
		if again := headerOf(t, f.Advance(time.Second)[0], back); !bytes.Equal(again.Contents, call.Contents) {
			t.Errorf("the backend got %+v, and then %+v", call.TCP, again.TCP)
		}
		if opened := headerOf(t, f.feed(back, f.reply(syn|ack, "").IP())[1], front); opened.Seq != cookie.Seq+1 || opened.Window == 0 {
			t.Errorf("the client got %+v", opened.TCP)
		}
	})
}

func TestAFlowOfTheSYNProxyMovesAndIsReset(t *testing.T) {
	each(t, synProxied("nat", "fullnat"), func(t *testing.T, s setup) {
		a, b := s.start(t), s.start(t)
		f, atClient := a.openSpliced()
		a.syncFlows(b, flowrecord.SyncNew)
		f.rig = b
		if got := f.one(back, f.reply(ack, "hello").IP(), front); got.Seq != atClient {
			t.Errorf("the client got %+v, want sequence number %d", got.TCP, atClient)
		}
		b.block(s.client)
		resets := b.Advance(0)
		if toClient, toBackend := headerOf(t, resets[0], front), headerOf(t, resets[1], back); toClient.Seq != atClient+5 || toBackend.Seq != f.clientSeq {
			t.Errorf("the client got %+v and the backend %+v", toClient.TCP, toBackend.TCP)
		}
	})
}

func TestFragmentsCountAsOnePacket(t *testing.T) {
	each(t, setups("nat", "dsr"), func(t *testing.T, s setup) {
		f := s.withKeys("rate_limits: {packets_per_source: 3/s}").start(t).open(packet.UDP, 4000)
		request := large(f.request(0, ""))
		f.expectInFragments(f.feed(front, frames.Fragments(request.IP(), 1, 1200)...), 1500, request)
		f.settle()
		f.expect(f.feed(front, frames.Fragments(request.IP(), 2, 1200)...), counts{"reassembled": 1, "source_packet_limit": 3})
	})
}

func TestAnErrorAboutAFragmentReachesItsSender(t *testing.T) {
	each(t, setups("nat", "fullnat", "dsr"), func(t *testing.T, s setup) {
		f := s.start(t).open(packet.UDP, 4000)
		quoted := frames.Fragments(f.atClient(large(f.reply(0, ""))).IP(), 7, 1400)[0][:200]
		relayed := f.only(f.feed(front, fresh.ICMPError(frames.TooBig, 1300, simulate.Router(front, s.client), quoted)))
		want := quoted
		if s.translates() {
			want = frames.Fragments(routed(large(f.reply(0, ""))).IP(), 7, 1400)[0][:200]
		}
		if got := relayed[s.headerSize+8:]; !bytes.Equal(got, want) || frames.Check(relayed) != nil {
			t.Errorf("the backend got a quote of %x\nwant %x", got, want)
		}
	})
}

func TestFragmentsFollowTheirConnectionID(t *testing.T) {
	each(t, setups("nat", "fullnat", "dsr"), func(t *testing.T, s setup) {
		servers := []setup{s, withSpareBackend(s)}
		text := strings.NewReplacer(
			strconv.Quote(s.server().String()),
			fmt.Sprintf(`{address: %q, server_id: "00a000"}, {address: %q, server_id: "00a001"}`, s.server(), servers[1].server()),
			"protocol: udp", "protocol: udp, quic: {nonce_length: 4}").Replace(s.config())
		r := s.start(t)
		if err := r.Reload(text); err != nil {
			t.Fatal(err)
		}
		// One address and port, so that no hash could tell these apart.
		for _, server := range []byte{0, 1, 0} {
			const shortHeader, idLength = 0x40, 7
			datagram := large(r.flow(packet.UDP, 4000).request(0, ""))
			copy(datagram.Payload, []byte{shortHeader, idLength, 0, 0xa0, server, 1, 2, 3, 4})
			parts := frames.Fragments(datagram.IP(), 7, 1200)
			slices.Reverse(parts)
			sent, want := r.feed(front, parts...), simulate.NeighbourMAC(servers[server].server().Addr())
			if len(sent) != len(parts) || slices.ContainsFunc(sent, func(s simulate.Sent) bool { return !bytes.HasPrefix(s.Bytes, want[:]) }) {
				t.Fatalf("for server %d, sent %.6x", server, sent)
			}
			if !bytes.HasSuffix(frames.Reassemble(r.inner(sent)), datagram.Payload) {
				t.Fatal("the datagram has changed")
			}
		}
		r.expectFlows(1)
	})
}
