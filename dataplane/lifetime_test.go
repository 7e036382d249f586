package dataplane_test

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"testing"
	"time"

	"example.com/fwd/internal/lab/frames"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
)

func TestEachStateHasItsTimeout(t *testing.T) {
	each(t, setups("nat", "fullnat", "dsr"), func(t *testing.T, s setup) {
		s.dataplaneKeys = ", timeouts: {half_open: 5s, established: 100s, closing: 30s, udp: 50s}"
		r := s.start(t)
		for _, c := range []struct {
			proto   uint8
			play    func(*flow)
			timeout time.Duration
			unseen  time.Duration // the timeout when replies do not pass, if that differs
		}{
			{packet.TCP, func(f *flow) { f.send(f.request(syn, "")) }, 5, 0},
			{packet.TCP, (*flow).handshake, 100, 0},
			{packet.TCP, func(f *flow) { f.handshake(); f.Advance(90 * time.Second); f.send(f.request(ack, "more")) }, 100, 0},
			{packet.TCP, func(f *flow) { f.handshake(); f.send(f.request(fin|ack, "")) }, 30, 0},
			{packet.TCP, func(f *flow) { f.handshake(); f.close() }, 10, 30},
			{packet.TCP, func(f *flow) { f.handshake(); f.send(f.request(rst, "")) }, 10, 0},
			{packet.UDP, func(f *flow) { f.send(f.request(0, "")) }, 50, 0},
			{packet.UDP, (*flow).handshake, 50, 0},
		} {
			if c.unseen != 0 && !s.translates() {
				c.timeout = c.unseen
			}
			f := r.flow(c.proto, 4000)
			c.play(f)
			r.Advance(c.timeout*time.Second - 100*time.Millisecond)
			r.expectFlows(1)
			if s.translates() && c.proto == packet.TCP && r.Lasting() == 1 {
				r.expect(r.Advance(time.Second), counts{"flows_reset": 1}, f.resets()...)
			} else {
				r.expect(r.Advance(time.Second), nil)
			}
			r.expectFlows(0)
		}
	})
}

func TestAPacketOfAnExpiredFlow(t *testing.T) {
	each(t, setups(), func(t *testing.T, s setup) {
		f := s.start(t).open(packet.TCP, 4000)
		f.Now += time.Hour // no sweep has come by
		if s.translates() {
			late := f.request(ack, "late")
			f.expect(f.feed(front, late.IP()), counts{"no_flow": 1, "flows_reset": 1, "resets_sent": 1}, append(f.resets(), f.rejection(late))...)
			f.expectFlows(0)
		} else {
			f.send(f.request(ack, "late"))
			f.expectFlows(1)
		}
	})
}

func withSpareBackend(s setup) setup {
	s.outer.backend = s.outer.spare
	return s
}

func TestANewSYNOnAClosedTupleIsANewFlow(t *testing.T) {
	each(t, setups("nat", "fullnat", "dsr", "gre"), func(t *testing.T, s setup) {
		for _, end := range []func(*flow){(*flow).close, func(f *flow) { f.send(f.request(rst, "")) }} {
			old := s.start(t).open(packet.TCP, 4000)
			old.reload(withSpareBackend(s))
			old.send(old.request(ack, "stays with its backend"))
			end(old)

			old.setup = withSpareBackend(s)
			f := old.flow(packet.TCP, 4000)
			f.clientSeq = 1 << 30
			f.handshake()
			f.expectFlows(1)
		}
	})
}

func TestARepeatedSYNIsTheSameFlow(t *testing.T) {
	each(t, setups("nat", "fullnat", "dsr"), func(t *testing.T, s setup) {
		f := s.start(t).flow(packet.TCP, 4000)
		opening := f.request(syn, "")
		f.send(opening)
		f.send(opening)
		if got := f.Backend(0).Flows; got != 1 {
			t.Errorf("%d flows were opened", got)
		}
	})
}

func TestBothEndsOfAnEndedFlowAreReset(t *testing.T) {
	each(t, setups("nat", "fullnat", "dsr"), func(t *testing.T, s setup) {
		s.poolKeys = ", drain_timeout: 0"
		f := s.start(t).open(packet.TCP, 4000)
		f.send(f.request(ack, "ask"))
		f.answer(f.reply(ack, "tell"))
		f.send(f.request(ack, ""))
		if err := f.Reload(drained(s)); err != nil {
			t.Fatal(err)
		}
		f.expect(f.Advance(time.Second), counts{"flows_reset": 1}, f.resets()...)
		f.expectFlows(0)
	})
}

// drained has the backend at weight 0, beside another.
func drained(s setup) string {
	listed := strconv.Quote(s.server().String())
	return strings.Replace(s.config(), listed, fmt.Sprintf("{address: %s, weight: 0}, %q", listed, withSpareBackend(s).server()), 1)
}

func TestAFullTableKeepsItsEstablishedFlows(t *testing.T) {
	each(t, setups("nat", "fullnat", "dsr"), func(t *testing.T, s setup) {
		s.dataplaneKeys = ", max_flows: 16"
		if s.translates() {
			s.tcpKeys = ", syn_proxy: off"
		}
		r := s.start(t)
		var established []*flow
		for port := range uint16(15) {
			established = append(established, r.open(packet.TCP, 4000+port))
		}
		for port := range uint16(100) {
			r.only(r.feed(front, r.flow(packet.TCP, 5000+port).request(syn, "").IP()))
		}
		r.expectCounted(counts{"flows_evicted": 99})
		r.Advance(time.Minute)
		established = append(established, r.open(packet.TCP, 4015))
		if !s.translates() {
			established = established[:14] // the rest of the table is kept for clients who can prove themselves
		}

		extra := r.flow(packet.TCP, 6000).request(syn, "").IP()
		if s.translates() {
			r.expect(r.feed(front, extra), counts{"table_full": 1})
		} else {
			r.expect(r.feed(front, extra), nil, r.toBackend(extra))
		}
		for _, f := range established {
			f.send(f.request(ack, "still here"))
		}
		r.expectFlows(16)
	})
}

func TestAFullBackendIsRefused(t *testing.T) {
	each(t, setups("nat", "dsr"), func(t *testing.T, s setup) {
		r, listed := s.start(t), strconv.Quote(s.server().String())
		if err := r.Reload(strings.Replace(s.config(), listed, "{max_connections: 1, address: "+listed+"}", 1)); err != nil {
			t.Fatal(err)
		}
		first := r.open(packet.TCP, 4000)
		for _, proto := range protocols {
			f := r.flow(proto, 4001)
			f.expectRejected(f.request(syn, ""), counts{"backends_full": 1})
		}
		first.close()
		r.open(packet.TCP, 4001)
	})
}

func TestSNATPortsRunOutAndComeBack(t *testing.T) {
	const ports = snapshot.FirstProbePort - snapshot.FirstSNATPort
	s := setups("fullnat")[0]
	s.dataplaneKeys = ", max_flows: 70000"
	r := s.start(t)
	request := r.flow(packet.UDP, 0).request(0, "")
	request.Checksum = frames.ChecksumAbsent
	frame, taken := r.frame(front, request.IP()), make([]bool, 1<<16)
	const srcPort = packet.EthernetSize + 20
	for client := range uint16(ports) {
		be.PutUint16(frame[srcPort:], client+1)
		port := be.Uint16(r.only(r.Feed(front, frame))[20:])
		if taken[port] || port < snapshot.FirstSNATPort || port >= snapshot.FirstProbePort {
			t.Fatalf("flow %d got port %d", client, port)
		}
		taken[port] = true
	}
	r.only(r.feed(front, r.flow(packet.UDP, 65535).request(0, "").IP()))
	r.expectCounted(counts{"snat_ports_seized": 1, "flows_evicted": 1})
	r.open(packet.TCP, 65535) // has ports of its own
	r.expectFlows(ports + 1)

	r.Advance(time.Hour)
	r.expectCounted(counts{"flows_reset": 1})
	r.expectFlows(0)
	r.open(packet.UDP, 65535)
}

func TestOneClientPortReachesABackendThroughTwoVIPs(t *testing.T) {
	s := setups("nat")[0]
	r := s.start(t)
	if err := r.Reload(strings.ReplaceAll(s.config(), `"198.51.100.10:80"`, `["198.51.100.10:80", "198.51.100.11:80"]`)); err != nil {
		t.Fatal(err)
	}
	first, other := r.open(packet.TCP, 4000), *r
	other.vip = addr("198.51.100.11")
	second := other.flow(packet.TCP, 4000)
	seen, _ := frames.Endpoints(r.only(r.feed(front, second.request(syn, "").IP())))
	second.seenAs = netip.AddrPortFrom(s.client, seen.Port())
	if second.seenAs == first.seenAs {
		t.Fatal("the backend cannot tell the two apart")
	}
	second.handshake()
	first.answer(first.reply(ack, "first"))
}

func TestAWorkerThatLagsKnowsTheSNATAddressOfEveryFlow(t *testing.T) {
	each(t, setups("fullnat"), func(t *testing.T, s setup) {
		r, moved := s.start(t), s
		moved.snat = s.snat.Next()
		before := r.Snapshot
		r.reload(moved)
		after := r.Snapshot
		sourceUnder := func(snap *snapshot.Snapshot, port uint16) netip.Addr {
			r.Snapshot = snap
			src, _ := frames.Addresses(r.only(r.feed(front, r.flow(packet.UDP, port).request(0, "").IP())))
			return src
		}
		if got := sourceUnder(before.Transitional(after), 4000); got != s.snat {
			t.Fatalf("a flow left from %s while some workers knew only %s", got, s.snat)
		}
		r.Snapshot = before
		r.Advance(time.Hour)
		r.expectFlows(0)
		if got := sourceUnder(after, 4001); got != moved.snat {
			t.Errorf("after the change a flow left from %s", got)
		}
	})
}
