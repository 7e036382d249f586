package dataplane_test

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"example.com/fwd/internal/lab/simulate"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
)

// startInTurn has new flows go to the backend and the spare in turn.
func (s setup) startInTurn(t *testing.T) *rig {
	s.poolKeys += ", policy: round_robin"
	listed := strconv.Quote(s.server().String())
	both := strings.Replace(s.config(), listed, listed+", "+strconv.Quote(withSpareBackend(s).server().String()), 1)
	return s.startWith(t, simulate.Options{Config: both})[0]
}

// successorOn is the client's next connection from the same port, which should go to the spare.
func (f *flow) successorOn(s setup) *flow {
	f.setup = withSpareBackend(s)
	again := f.flow(packet.TCP, f.from.Port())
	again.clientSeq, again.backendSeq = 1<<30, 1<<31
	return again
}

// expectConnProbe feeds a SYN that must be held back, and returns what each end gets in its place.
func (f *flow) expectConnProbe() (atBackend, atClient header) {
	f.t.Helper()
	foreign := f.request(syn, "")
	foreign.Seq = 1 << 30
	sent := f.feed(front, foreign.IP())
	if len(sent) != 2 {
		f.t.Fatalf("sent %x, want a segment each way", sent)
	}
	atBackend, atClient = headerOf(f.t, sent[0], back), headerOf(f.t, sent[1], front)
	if atBackend.SYN || atBackend.RST || atClient.RST || int32(atBackend.Seq-f.clientSeq) >= 0 || int32(atClient.Seq-f.backendSeq) >= 0 {
		f.t.Fatalf("the backend got %+v and the client %+v, want outdated segments", atBackend.TCP, atClient.TCP)
	}
	return atBackend, atClient
}

func TestANewConnectionOnALostOnesPortGetsANewChoice(t *testing.T) {
	for _, answering := range []string{"client", "backend"} {
		t.Run(answering, func(t *testing.T) {
			each(t, setups("nat", "fullnat"), func(t *testing.T, s setup) {
				old := s.startInTurn(t).open(packet.TCP, 4000)
				atBackend, atClient := old.expectConnProbe()
				if answering == "client" {
					old.feed(front, reset(old.from, old.service(), rst, atClient.Ack, 0))
				} else {
					old.feed(back, reset(old.server(), old.seenAs, rst, atBackend.Ack, 0))
				}
				old.successorOn(s).handshake()
				old.expectFlows(1)
			})
		})
	}
	each(t, setups("dsr", "gue"), func(t *testing.T, s setup) {
		f := s.startInTurn(t).flow(packet.TCP, 4000)
		opening := f.request(syn, "")
		f.handshake()
		f.send(opening) // a late copy changes nothing
		f.send(f.request(ack, ""))
		f.successorOn(s).handshake()
		f.expectFlows(1)
	})
}

func TestANewConnectionLeavesAFailingBackendAtOnce(t *testing.T) {
	each(t, setups("nat", "fullnat", "dsr"), func(t *testing.T, s setup) {
		old := s.startInTurn(t).open(packet.TCP, 4000)
		old.Snapshot.Backends[0].State = snapshot.Failing
		old.send(old.request(ack, "an open connection stays"))
		sent := old.feed(front, old.successorOn(s).request(syn, "").IP())
		if last := sent[len(sent)-1]; !headerOf(t, last, back).SYN || [6]byte(last.Bytes) != simulate.NeighbourMAC(s.spare) {
			t.Errorf("sent %x, want a SYN to the spare", sent)
		}
	})
}

func TestUnansweredSYNsDoNotProlongAFlow(t *testing.T) {
	f := setups("fullnat")[0].withKeys("idle_timeout: 10s").start(t).open(packet.TCP, 4000)
	f.Advance(8 * time.Second)
	f.expectConnProbe()
	f.Advance(3 * time.Second)
	f.expectFlows(0)
}

func TestAForeignSYNEndsNoLiveConnection(t *testing.T) {
	each(t, setups("nat", "fullnat"), func(t *testing.T, s setup) {
		f := s.startInTurn(t).open(packet.TCP, 4000)
		f.reloadText(drained(s))
		f.expectConnProbe()
		f.send(f.request(fin|ack, "GET /large"))
		f.answer(f.reply(ack, "part one"))
		f.expectConnProbe()
		f.answer(f.reply(fin|ack, "part two"))
		f.expectConnProbe()
		f.send(f.request(ack, ""))
		f.expectLoad(0, 0)
	})
}

func TestAFlowIsEstablishedDespiteASecondSYN(t *testing.T) {
	each(t, setups("nat", "fullnat"), func(t *testing.T, s setup) {
		for _, beforeTheAnswer := range []bool{true, false} {
			f := s.start(t).flow(packet.TCP, 4000)
			stale := f.request(syn, "")
			stale.Seq = 0x12345678
			f.send(f.request(syn, ""))
			if beforeTheAnswer {
				f.feed(front, stale.IP())
			}
			f.answer(f.reply(syn|ack, ""))
			if !beforeTheAnswer {
				f.feed(front, stale.IP())
			}
			f.send(f.request(ack, ""))
			if f.Lasting() != 1 {
				t.Errorf("the flow is %s", f.Pipeline.Records()[0].State)
			}
		}
	})
}

func TestADirectConnectionIsNotTakenForAClosedFlow(t *testing.T) {
	each(t, setups("nat"), func(t *testing.T, s setup) {
		for _, flags := range []uint8{syn | ack, rst | ack} {
			f := s.start(t).open(packet.TCP, 4000)
			f.close()
			f.answer(f.reply(ack, "")) // a late segment of its own still passes
			f.clientSeq += 1 << 30
			f.expectHandedBack(back, f.reply(flags, "").IP())
			f.expectHandedBack(back, f.reply(ack, "greeting").IP())
			f.expectFlows(0)
		}
	})
}

func TestADirectConnectionTakesOverFromALostOne(t *testing.T) {
	each(t, setups("nat"), func(t *testing.T, s setup) {
		f := s.start(t).open(packet.TCP, 4000)
		repeated, direct := f.reply(syn|ack, ""), f.reply(syn|ack, "")
		repeated.Seq--
		f.answer(repeated)
		direct.Seq, direct.Ack = 1<<30, 1<<31
		question := f.one(back, direct.IP(), back)
		f.feed(back, reset(f.server(), f.seenAs, rst, question.Ack, 0))
		f.expectHandedBack(back, direct.IP())
	})
}

func TestABackendThatMissedItsResetGetsAnother(t *testing.T) {
	each(t, setups("nat", "fullnat"), func(t *testing.T, s setup) {
		f := s.start(t).open(packet.TCP, 4000)
		f.expect(f.Advance(time.Hour), counts{"flows_reset": 1}, f.resets()...)
		late := f.reply(ack, "anybody there?")
		f.expect(f.feed(back, late.IP()), counts{"no_flow": 1, "resets_sent": 1}, f.toBackend(reset(late.Dst, late.Src, rst, late.Ack, 0)))
		if s.mode == "nat" { // until the client addresses it directly
			f.expectHandedBack(back, f.reply(syn|ack, "").IP())
			f.expectHandedBack(back, late.IP())
		}
	})
}

func TestMoreConnectionsThanOneBurstAreAllReset(t *testing.T) {
	const connections = 6000
	for name, end := range map[string]func(*rig){
		"timed out": func(r *rig) { r.Now += time.Hour },
		"blocked":   func(r *rig) { r.block(r.client) },
	} {
		s := setups("nat")[0]
		s.dataplaneKeys, s.tcpKeys = ", max_flows: 8192", ", syn_proxy: off"
		r := s.start(t)
		for port := range uint16(connections) {
			f := r.flow(packet.TCP, 1000+port)
			f.seenAs, f.clientSeq = f.from, f.clientSeq+1
			opening, accepting := f.request(syn, ""), f.reply(syn|ack, "")
			opening.Seq, accepting.Seq = opening.Seq-1, accepting.Seq-1
			r.feed(front, opening.IP())
			r.feed(back, accepting.IP())
			r.feed(front, f.request(ack, "").IP())
		}
		end(r)
		if told := len(r.Advance(time.Second)) + len(r.Advance(time.Second)); told != 2*connections {
			t.Errorf("%s: %d resets for %d connections", name, told, connections)
		}
	}
}
