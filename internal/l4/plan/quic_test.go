package plan

import (
	"testing"
	"testing/synctest"
	"time"

	"example.com/fwd/internal/worker/snapshot"
)

const (
	withQUIC  = ", quic: {nonce_length: 4}"
	serverOne = "{address: 10.0.0.11, server_id: 01}"
	serverTwo = "{address: 10.0.0.12, server_id: 02}"
)

func shortHeader(server byte) []byte { return []byte{0x40, 5, server, 1, 2, 3, 4} }
func initial(server byte) []byte     { return []byte{0xc0, 0, 0, 0, 1, 6, 5, server, 1, 2, 3, 4} }

func eachMode(t *testing.T, test func(t *testing.T, r *rig, service string)) {
	for _, mode := range []string{"nat", "fullnat", "dsr", "ipip", "gre", "gue"} {
		t.Run(mode, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r, service := newRig(t), udp443+mode+withQUIC
				r.load(snatAddr, serverOne+", "+serverTwo, service)
				test(t, r, service)
			})
		})
	}
}

func TestConnectionIDOutranksTheFlow(t *testing.T) {
	eachMode(t, func(t *testing.T, r *rig, _ string) {
		for port := uint16(1); port <= 8; port++ {
			expect(t, "new flow", r.send(port, initial(1)), first)
			expect(t, "other server", r.send(port, shortHeader(2)), second)
			for _, payload := range [][]byte{initial(1), shortHeader(9), shortHeader(1)[:6], nil} {
				expect(t, "by the flow", r.send(port, payload), second)
			}
		}
		backends := r.plan.Snapshot.Backends
		first, _ := backends[0].Load.Flows()
		second, _ := backends[1].Load.Flows()
		expect(t, "flows", [2]int32{first, second}, [2]int32{0, 8})
	})
}

func TestAFailingBackendKeepsItsConnections(t *testing.T) {
	eachMode(t, func(t *testing.T, r *rig, _ string) {
		r.plan.Snapshot.Backends[0].State = snapshot.Failing
		for port := uint16(1); port <= 8; port++ {
			expect(t, "new flow", r.send(port, shortHeader(1)), first)
			expect(t, "its next packet", r.send(port, shortHeader(1)), first)
		}
		expect(t, "flows opened", r.Services()[0].FlowsTotal, 8)
	})
}

func TestConnectionIDNeedsNoRoomInTheTable(t *testing.T) {
	r := newRig(t)
	r.load(snatAddr, serverOne+", "+serverTwo, udp443+"dsr"+withQUIC)
	for i := range uint16(400) { // two datagrams each, so that no flow is evicted
		expect(t, "backend", r.send(1+i/2, shortHeader(2)), second)
	}
}

func TestARemovedBackendIsNamedUntilItsFlowsEnd(t *testing.T) {
	eachMode(t, func(t *testing.T, r *rig, service string) {
		r.send(1, shortHeader(1))
		r.load(snatAddr, serverTwo, service)
		expect(t, "a migration", r.send(2, shortHeader(1)), first)
		expect(t, "a new connection", r.send(3, initial(1)), second)

		// The control plane finds it idle while a worker can still name it.
		r.expireFlows()
		time.Sleep(time.Second) // on synctest's clock, past the pools' next check for idle members
		expect(t, "a late migration", r.send(4, shortHeader(1)), first)
		r.publish()
		expect(t, "the late flow", r.send(4, shortHeader(1)), first)
		expect(t, "a later migration", r.send(5, shortHeader(1)), second)

		r.expireFlows()
		time.Sleep(time.Second)
		r.publish()
		expect(t, "the member", r.plan.view.Members[0], nil)
	})
}

func TestAServerIDMayMoveToAnotherAddress(t *testing.T) {
	eachMode(t, func(t *testing.T, r *rig, service string) {
		r.send(1, shortHeader(1))
		r.load(snatAddr, "{address: 10.0.0.13, server_id: 01}, "+serverTwo, service)
		expect(t, "the old flow", r.send(1, shortHeader(1)), first)
		expect(t, "a new flow", r.send(2, shortHeader(1)), "10.0.0.13")
	})
}

func TestConnectionIDKeepsToTheFamily(t *testing.T) {
	r := newRig(t)
	r.load(snatAddr, "{address: 2001:db8::12, server_id: 02}, "+serverOne+", "+serverTwo, udp443+"nat"+withQUIC)
	expect(t, "backend", r.send(1, shortHeader(2)), second)
}
