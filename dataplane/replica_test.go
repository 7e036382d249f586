package dataplane_test

import (
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"example.com/fwd/conntrack"
	_ "example.com/fwd/internal/lab/fixedseed"
	"example.com/fwd/internal/wire/flowstate"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/flowrecord"
)

// syncFlows passes on all flows between two nodes that have the same IDs.
func (r *rig) syncFlows(peer *rig, verb flowrecord.SyncOp) (refused flowrecord.SyncFailures) {
	peer.Advance(0)
	peer.Pipeline.ApplySync(r.Pipeline.SyncMessages(verb), &refused)
	return refused
}

func (r *rig) expectLoad(own, copies int) {
	r.t.Helper()
	if active, _ := r.Snapshot.Backends[0].Load.Flows(); int(active) != own || r.Replicas() != copies {
		r.t.Fatalf("%d active flows and %d copies, want %d and %d", active, r.Replicas(), own, copies)
	}
}

func TestAReplicaIsNoLoadUntilItsFirstPacket(t *testing.T) {
	each(t, setups("nat", "fullnat", "dsr", "gue"), func(t *testing.T, s setup) {
		for _, proto := range protocols {
			a, b := s.start(t), s.start(t)
			f := a.open(proto, 4000)
			a.syncFlows(b, flowrecord.SyncNew)
			b.expectLoad(0, 1)
			b.expectFlows(1)

			f.rig = b
			request := f.request(ack|psh, "moved")
			sent := b.feed(front, request.IP())
			b.expect(sent, counts{"flows_adopted": 1}, b.delivered(f.atBackend(request).IP(), 0, sent))
			f.answer(f.reply(ack|psh, "here"))
			b.expectLoad(1, 0)

			b.syncFlows(a, flowrecord.SyncNew)
			a.expectLoad(0, 1)
			b.syncFlows(a, flowrecord.SyncDelete)
			a.expectFlows(0)
			if traffic, tracked := b.Listener(b.Pipeline.SyncMessages(0)[0].Service); traffic.Flows != 0 || tracked != 1 {
				t.Errorf("the adopter counts %d flows as opened and %d as tracked", traffic.Flows, tracked)
			}
		}
	})
}

func TestAReplicaOutlivesAnyFlowThatIsRefreshed(t *testing.T) {
	s := setups("nat")[0]
	s.serviceKeys = ", idle_timeout: 10s"
	a, b := s.start(t), s.start(t)
	a.open(packet.TCP, 4000)
	for range 3 {
		a.syncFlows(b, flowrecord.SyncUpdate)
		b.Advance(flowrecord.RefreshInterval + 10*time.Second)
		b.expectFlows(1)
	}
	b.expect(b.Advance(flowrecord.RefreshInterval+time.Second), nil)
	b.expectFlows(0)
	b.expectLoad(0, 0)
}

func TestAStandbyResetsNobody(t *testing.T) {
	each(t, setups("nat", "fullnat", "dsr"), func(t *testing.T, s setup) {
		s.poolKeys = ", drain_timeout: 0s"
		a, b := s.start(t), s.start(t)
		a.open(packet.TCP, 4000)
		a.syncFlows(b, flowrecord.SyncNew)
		if err := b.Reload(drained(s)); err != nil {
			t.Fatal(err)
		}
		b.expect(b.Advance(2*time.Second), nil)
		a.open(packet.TCP, 4001)
		a.syncFlows(b, flowrecord.SyncNew)
		b.expectLoad(0, 2)
		b.expect(b.Advance(time.Hour), nil)
		b.expectFlows(0)
	})
}

func TestANodeKeepsItsOwnFlowUntilItHasMoved(t *testing.T) {
	s := setups("dsr")[0]
	a, b := s.start(t), s.start(t)
	a.open(packet.TCP, 4000)
	b.open(packet.TCP, 4000)
	for _, verb := range []flowrecord.SyncOp{flowrecord.SyncUpdate, flowrecord.SyncRelay, flowrecord.SyncDelete} {
		a.syncFlows(b, verb)
		b.expectLoad(1, 0)
	}
	b.Advance(10 * time.Second)
	a.syncFlows(b, flowrecord.SyncUpdate)
	b.expectLoad(0, 1)
	b.expect(b.Advance(0), nil)
	b.syncFlows(a, flowrecord.SyncClose)
	a.expectFlows(0)
}

func TestAFlowWithForeignSNATHoldsNoLocalPort(t *testing.T) {
	s := setups("fullnat")[0]
	other := s
	other.snat = s.snat.Next()
	for _, proto := range protocols {
		a, b := s.start(t), other.start(t)
		f := a.open(proto, 4000)
		a.syncFlows(b, flowrecord.SyncNew)
		request := f.request(ack|psh, "moved")
		sent := b.feed(front, request.IP())
		b.expect(sent, counts{"flows_adopted": 1}, b.toBackend(f.atBackend(request).IP()))
		// The address arrives, and the flow must not give back a port that it never took.
		if err := b.Reload(strings.Replace(other.config(), "snat: [", "snat: ["+s.snat.String()+", ", 1)); err != nil {
			t.Fatal(err)
		}
		b.Advance(time.Hour)
		b.expectFlows(0)
	}
}

func TestReplicasLeaveAQuarterOfTheTable(t *testing.T) {
	s := setups("nat")[0]
	a, b := s.start(t), s.start(t)
	for port := range uint16(60) {
		a.open(packet.TCP, 4000+port)
	}
	if refused := a.syncFlows(b, flowrecord.SyncNew); refused != (flowrecord.SyncFailures{TableFull: 12}) {
		t.Errorf("refused %+v", refused)
	}
	for port := range uint16(16) {
		b.open(packet.TCP, 5000+port)
	}
	b.expectLoad(16, 48)
}

func TestFlowsRestoredAfterARestartAreReplicas(t *testing.T) {
	s := setups("fullnat")[0]
	for restarted, copies := range map[bool]int{true: 1, false: 0} {
		a, b := s.start(t), s.start(t)
		a.open(packet.TCP, 4000)
		b.Share(restarted)
		b.Advance(0)
		b.Pipeline.Restore([]flowrecord.Record{a.Pipeline.SyncMessages(0)[0].Record}, 0, new(flowrecord.RestoreStats))
		b.expectLoad(1-copies, copies)
		b.expectFlows(1)
	}
}

// scoped frees and fails with one run of a property.
type scoped struct {
	testing.TB
	run *rapid.T
}

func (s scoped) Cleanup(f func())                  { s.run.Cleanup(f) }
func (s scoped) Fatalf(format string, args ...any) { s.run.Fatalf(format, args...) }

func TestNoOrderOfSyncMessagesUpsetsTheCounts(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		s := rapid.SampledFrom(setups("nat", "fullnat", "dsr")).Draw(rt, "setup")
		nodes := [2]*rig{s.start(scoped{t, rt}), s.start(scoped{t, rt})}
		var heard []flowrecord.SyncMessage
		for range 40 {
			r := nodes[rapid.IntRange(0, 1).Draw(rt, "node")]
			r.Advance(rapid.SampledFrom([]time.Duration{0, 0, 5 * time.Second, 2 * time.Minute}).Draw(rt, "pause"))
			datagram := r.flow(packet.UDP, rapid.Uint16Range(4000, 4003).Draw(rt, "port")).request(0, "x").IP()
			if len(heard) == 0 || rapid.Bool().Draw(rt, "traffic") {
				r.feed(front, datagram, datagram)
				heard = append(heard, r.Pipeline.SyncMessages(0)...)
			} else {
				n := rapid.SampledFrom(heard).Draw(rt, "notice")
				n.Op = flowrecord.SyncOp(rapid.IntRange(int(flowrecord.SyncNew), int(flowrecord.SyncDelete)).Draw(rt, "verb"))
				r.Pipeline.ApplySync([]flowrecord.SyncMessage{n}, new(flowrecord.SyncFailures))
			}
			r.expectFlows(r.Flows.Len())
			r.expectLoad(r.Flows.Len()-r.Replicas(), r.Replicas())
		}
		for _, r := range nodes {
			r.Advance(time.Hour)
			r.expectFlows(0)
			r.expectLoad(0, 0)
		}
	})
}

func TestAPeersFlowReplacesOneThatIsNotEstablished(t *testing.T) {
	for _, flags := range []uint8{syn, ack} {
		s := setups("dsr")[0]
		a, b := s.start(t), s.start(t)
		b.feed(front, b.flow(packet.TCP, 4000).request(flags, "").IP()) // then the route changes
		a.open(packet.TCP, 4000)
		a.syncFlows(b, flowrecord.SyncNew)
		b.Advance(30 * time.Second)
		b.expectLoad(0, 1)
	}
}

func TestAPeersUpdateKeepsTheBackendsFINThatOnlyThisNodeSaw(t *testing.T) {
	s := setups("fullnat")[0]
	a, b := s.start(t), s.start(t)
	f := a.open(packet.TCP, 4000)
	a.syncFlows(b, flowrecord.SyncNew)
	f.answer(f.reply(ack|packet.FIN, ""))
	a.Advance(10 * time.Second)
	b.feed(front, f.request(ack|psh, "moved").IP())
	b.syncFlows(a, flowrecord.SyncUpdate)
	a.expectLoad(0, 1)
	if flow, found := a.Flows.At(a.Flows.NextSlot(0)); !found {
		t.Fatal("the flow is gone")
	} else {
		var saved flowstate.Saved
		flow.Save(&saved, 0)
		flow.Unlock()
		if !saved.Sides[conntrack.FromBackend].FIN {
			t.Errorf("the flow is %+v", saved)
		}
	}
}
