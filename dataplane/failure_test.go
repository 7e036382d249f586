package dataplane_test

import (
	"testing"
	"time"

	"example.com/fwd/internal/lab/simulate"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
)

func (r *rig) expectFailures(want int) {
	r.t.Helper()
	if got := int(r.Snapshot.Backends[0].Load.Failures.Load()); got != want {
		r.t.Fatalf("the backend has failed %d times in a row, want %d", got, want)
	}
}

func TestResetAndUnansweredSYNsCountAsBackendFailures(t *testing.T) {
	each(t, setups("nat", "fullnat"), func(t *testing.T, s setup) {
		r := s.start(t)
		refused, ignored := r.flow(packet.TCP, 4000), r.flow(packet.TCP, 4001)
		refused.send(refused.request(syn, ""))
		refused.answer(refused.reply(rst|ack, ""))
		r.expectFailures(1)

		ignored.send(ignored.request(syn, ""))
		for range 2 { // each connection counts once
			r.Advance(time.Second)
			r.expectFailures(2)
		}
		served := r.open(packet.TCP, 4002)
		served.answer(served.reply(rst|ack, "")) // a reset after the handshake is the application's affair
		r.expectFailures(0)
	})
}

func TestNoPacketFollowsItsFlowToABackendThatIsGone(t *testing.T) {
	each(t, setups("nat", "fullnat", "dsr"), func(t *testing.T, s setup) {
		r := s.startInTurn(t)
		datagrams := r.open(packet.UDP, 4000)
		r.feed(front, r.flow(packet.UDP, 4001).request(0, "the spare's turn").IP())
		stream := r.open(packet.TCP, 4000)

		r.Snapshot.Backends[0].State = snapshot.Failing
		stream.send(stream.request(ack, "stays"))
		if sent := r.feed(front, datagrams.request(0, "moves").IP()); len(sent) != 1 || [6]byte(sent[0].Bytes) != simulate.NeighbourMAC(s.spare) {
			t.Errorf("sent %x, want a datagram to the spare", sent)
		}

		r.Snapshot.Backends[0].State = snapshot.Ended // and no sweep has come by
		late := stream.request(ack, "late")
		r.expect(r.feed(front, late.IP()), counts{"flow_ended": 1, "flows_reset": 1, "resets_sent": 1}, append(stream.resets(), stream.rejection(late))...)
	})
}
