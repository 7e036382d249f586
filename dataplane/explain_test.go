package dataplane_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"example.com/fwd/internal/lab/frames"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/natport"
	"example.com/fwd/internal/worker/trace"
	"example.com/fwd/internal/worker/workerio"
)

// state is all of a rig that shows without sending a packet.
func (r *rig) state() string {
	state := fmt.Sprint(r.Drops(), r.Events(), r.Pipeline.Records(), r.Lasting())
	for id, b := range r.Snapshot.Backends {
		if b.Load != nil {
			state += fmt.Sprint(r.Backend(uint32(id)), fmt.Sprint(b.Load.Flows()), b.Load.Failures.Load())
		}
		for _, source := range b.SNAT {
			state += fmt.Sprint(source.Ports.Used(), new(natport.Leases).Lasting(source.Ports))
		}
	}
	return state
}

func (f *flow) explain() workerio.Explanation {
	f.t.Helper()
	f.Feed(front) // for the snapshot and the time
	before := f.state()
	x, err := f.ExplainOn(f.Pipeline, packet.NewTuple(f.proto, f.from, f.service()))
	if after := f.state(); err != nil || after != before {
		f.t.Fatalf("error %v; the state was\n%s\nand is\n%s", err, before, after)
	}
	return x
}

// expectPredicted explains a flow twice, so that whatever the first time used up
// would show, and then sends its packet.
func (f *flow) expectPredicted(request frames.Segment, reason string) workerio.Explanation {
	f.t.Helper()
	x := f.explain()
	f.explain()
	tap := f.trace("")
	f.feed(front, request.IP())
	entries, _ := tap.Take()
	ways := func(p trace.Entry) (text string) {
		for _, out := range p.Packets[1:] {
			text += fmt.Sprintln(out.Direction, out.Port, out.Peer, out.Tuple, out.Flags)
		}
		return text + reasonOf(p)
	}
	if ways(x.Trace) != ways(entries[0]) || reasonOf(x.Trace) != reason {
		f.t.Fatalf("foretold:\n%s\nhappened:\n%s\nwant reason %q", ways(x.Trace), ways(entries[0]), reason)
	}
	return x
}

// withBackends replaces the pool's one backend by two, the first with more keys.
func (r *rig) withBackends(firstKeys string) {
	r.t.Helper()
	both := fmt.Sprintf("[{address: %q%s}, %q]", r.server(), firstKeys, withSpareBackend(r.setup).server())
	if err := r.Reload(strings.Replace(r.config(), fmt.Sprintf("[%q]", r.server()), both, 1)); err != nil {
		r.t.Fatal(err)
	}
}

func TestExplainPredictsNewAndOpenFlows(t *testing.T) {
	each(t, setups(), func(t *testing.T, s setup) {
		r := s.start(t)
		for _, proto := range protocols {
			f := r.flow(proto, 4000)
			if x := f.expectPredicted(f.request(syn, ""), ""); x.Tracked || !x.HasBackend {
				t.Errorf("a new flow: %+v", x)
			}
			f = r.open(proto, 4001)
			if x := f.expectPredicted(f.request(ack, ""), ""); !x.Tracked || !x.Flow.State.Lasting() {
				t.Errorf("an open flow: %+v", x)
			}
		}
		f := r.open(packet.TCP, 4002)
		f.close()
		if x := f.explain(); x.Tracked || x.Flow.State == 0 || !x.HasBackend {
			t.Errorf("a closed flow: %+v", x)
		}
	})
}

func TestExplainChangesNeitherRoundRobinNorPersistence(t *testing.T) {
	for _, keys := range []string{"policy: maglev", "policy: source_hash", "policy: round_robin", "policy: least_conn", "policy: round_robin, persistence: true"} {
		t.Run(keys, func(t *testing.T) {
			s := setups("fullnat")[0]
			s.poolKeys, s.tcpKeys = ", "+keys, ", syn_proxy: off"
			r := s.start(t)
			r.withBackends(", max_connections: 2")
			chosen, diverted := map[uint32]int{}, 0
			hashes := strings.Contains(keys, "maglev") || strings.Contains(keys, "hash")
			for i := range uint16(20) {
				f := r.flow(packet.TCP, 4000+i)
				f.from = netip.AddrPortFrom(netip.AddrFrom4([4]byte{203, 0, 113, byte(1 + i/2)}), 4000+i)
				x := f.expectPredicted(f.request(syn, ""), "")
				if want := strings.Contains(keys, "persistence") && i%2 == 1; x.Choice.Remembered != want || x.Backend != x.Choice.ID {
					t.Fatalf("flow %d: %+v", i, x)
				}
				if hashed := x.Choice.Slots == 251; hashed != hashes {
					t.Fatalf("flow %d: %+v", i, x.Choice)
				}
				chosen[x.Backend]++
				if x.Choice.Diverted {
					diverted++
				}
			}
			if len(chosen) != 2 || chosen[0] != 2 || (diverted > 0) != hashes {
				t.Errorf("chose %v, and %d were diverted", chosen, diverted)
			}
		})
	}
}

func TestExplainPredictsRejections(t *testing.T) {
	s := setups("fullnat")[0]
	s.dataplaneKeys, s.tcpKeys = ", max_flows: 16", ", syn_proxy: off"
	r := s.start(t)
	var open *flow
	for port := range uint16(16) {
		open = r.open(packet.TCP, 4000+port)
	}
	own, late := r.flow(packet.TCP, 4000), r.flow(packet.TCP, 5000)
	own.from = netip.AddrPortFrom(r.vip, 4000)
	own.expectPredicted(own.request(syn, ""), "martian")
	late.expectPredicted(late.request(syn, ""), "table_full")

	s.mode, s.tcpKeys = "dsr", ""
	r.reload(s)
	if x := late.expectPredicted(late.request(syn, ""), ""); !x.Stateless {
		t.Errorf("dsr with a full table: %+v", x)
	}
	if err := r.Reload(strings.Replace(s.config(), "pools: {web: {", "pools: {web: {backends: [{address: 10.1.0.99, weight: 0}]}, unused: {", 1)); err != nil {
		t.Fatal(err)
	}
	late.expectPredicted(late.request(syn, ""), "no_backend")
	if x := open.expectPredicted(open.request(ack, ""), ""); !x.Tracked || x.Flow.Service == x.Listener.ID {
		t.Errorf("a flow of the service as it was: %+v", x)
	}
}

func TestExplainLooksPastTheSYNProxy(t *testing.T) {
	f := synProxied("fullnat")[0].start(t).flow(packet.TCP, 4000)
	x := f.explain()
	_, call := f.halfway()
	if out := x.Trace.Packets[1]; !x.SYNProxied || out.Destination() != f.server() || out.SrcPort != uint16(call.SrcPort) {
		t.Errorf("foretold %+v, but the backend was called from port %d", x, call.SrcPort)
	}
	x = f.explain()
	if !x.Tracked || x.SYNProxied {
		t.Errorf("while it connects: %+v", x)
	}
}

func TestExplainSpendsNoToken(t *testing.T) {
	for limit, reason := range map[string]string{
		"flows_per_source: 2/m": "source_flow_limit", "flows: 2/m": "service_flow_limit",
		"packets_per_source: 2/m": "source_packet_limit", "packets: 4/m": "service_packet_limit",
	} {
		s := setups("dsr")[0]
		s.serviceKeys = ", rate_limits: {" + limit + "}"
		r := s.start(t)
		for i, want := range []string{"", "", reason} {
			f := r.flow(packet.UDP, uint16(4000+i))
			f.expectPredicted(f.request(0, ""), want)
		}
	}
}
