package dataplane_test

import (
	"strconv"
	"strings"
	"testing"

	"example.com/fwd/internal/lab/simulate"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
)

func TestANewLimitOnABackendCountsTheFlowsThatWorkersCountedApart(t *testing.T) {
	s := setups("nat")[0]
	workers := s.startWith(t, simulate.Options{Workers: 2})
	r, load := workers[0], workers[0].Snapshot.Backends[0].Load
	first := workers[0].open(packet.TCP, 4000)
	workers[1].open(packet.TCP, 4001)
	if active, _ := load.Flows(); active != 2 || load.Tracked.Load() != 0 {
		t.Fatalf("%d active flows, and %d tracked in the common word", active, load.Tracked.Load())
	}
	port := uint16(4002)
	r.OnSwap = func(older *snapshot.Snapshot) { // a worker that lags opens one more, twice
		newer := r.Snapshot
		r.Snapshot = older
		workers[1].open(packet.TCP, port)
		r.Snapshot, port = newer, port+1
	}
	address := strconv.Quote(s.server().String())
	if err := r.Reload(strings.Replace(s.config(), address, "{max_connections: 4, address: "+address+"}", 1)); err != nil {
		t.Fatal(err)
	}
	r.feed(front, r.flow(packet.TCP, 5000).request(syn, "").IP())
	r.seen = r.counted()
	if r.seen["backends_full"] != 1 {
		t.Fatalf("a fifth flow: counted %v", r.seen)
	}
	first.close()
	r.open(packet.TCP, 5000)
	expectNothingLeft(workers...)
}

func TestWorkersTogetherLeaveRoomForNewClients(t *testing.T) {
	const capacity, spare = 4096, 4096 / 8
	s := setups("dsr")[0]
	s.dataplaneKeys = ", max_flows: " + strconv.Itoa(capacity)
	workers := s.startWith(t, simulate.Options{Workers: 8})
	for port := range uint16(2 * capacity) {
		r := workers[int(port)%len(workers)]
		datagram := r.flow(packet.UDP, 1000+port).request(0, "").IP()
		r.feed(front, datagram, datagram)
	}
	if left := capacity - workers[0].Lasting(); left > spare || left < spare*7/8 {
		t.Errorf("%d places are left, want about %d", left, spare)
	}
	expectNothingLeft(workers...)
}
