package plan

import (
	"net/netip"
	"testing"
	"time"

	"example.com/fwd/dataplane"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

// The host is 10.0.0.2/24, with a default route and no IPv6.
func hostRoutes() *fib.Table {
	routes := fib.NewRoutes([]fib.Route{
		{Prefix: netip.MustParsePrefix("10.0.0.0/24"), Paths: []fib.Path{{Ifindex: 1}}},
		{Prefix: netip.MustParsePrefix("0.0.0.0/0"), Paths: []fib.Path{{Ifindex: 1, Gateway: netip.MustParseAddr("10.0.0.1")}}},
	}, []fib.Address{{Prefix: netip.MustParsePrefix("10.0.0.2/24"), Ifindex: 1}})
	return fib.New([]fib.Link{{Name: "lab0", Index: 1, MTU: 1500, Up: true}}, routes, nil)
}

var linuxPorts = PortRange{32768, 60999}

// rig plays the control loop and one worker, whose output it keeps.
type rig struct {
	*Planner
	t        *testing.T
	pools    *pool.Manager
	pipeline *dataplane.Pipeline
	routes   *fib.Table
	plan     *Plan
	now      time.Time
	uptime   time.Duration

	sent    packet.Packet
	towards packet.Addr
}

func newRig(t *testing.T) *rig {
	tables, err := dataplane.NewTables(64, 1)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(tables.Close)
	r := &rig{Planner: New(tables.Counts()), t: t, routes: hostRoutes(), now: time.Now()}
	r.pools = pool.New(pool.Options{})
	t.Cleanup(r.pools.Close)
	r.pipeline = tables.Pipeline(0, r)
	return r
}

// No neighbour is resolved, so every packet leaves through the kernel.
func (r *rig) Link(uint8, *workerio.Frame) bool { return false }
func (r *rig) Return(int, *workerio.Frame) bool { return false }
func (r *rig) Probe([]byte) bool                { return false }

func (r *rig) Kernel(ip []byte, towards packet.Addr) bool {
	r.sent.Buf, r.towards = append(r.sent.Buf[:0], ip...), towards
	r.sent.ParseIP(0, len(ip))
	return true
}

// file has one service s and one pool p, whose backends stand on line 2.
func (r *rig) file(snat, backends, service string) *config.Config {
	r.t.Helper()
	cfg, err := config.Parse("fwd.yaml", []byte("dataplane: {interfaces: lab0, snat: "+snat+"}\n"+
		"pools: {p: {drain_timeout: 1h, backends: ["+backends+"]}}\nservices: {s: {pool: p, "+service+"}}"))
	if err != nil {
		r.t.Fatal(err)
	}
	return cfg
}

func (r *rig) load(snat, backends, service string) {
	r.t.Helper()
	cfg := r.file(snat, backends, service)
	if err := Check(cfg, r.routes, linuxPorts); err != nil {
		r.t.Fatal(err)
	}
	r.pools.Apply(cfg.Pools)
	r.Configure(cfg, linuxPorts, r.now)
	r.publish()
}

func (r *rig) publish() {
	view := r.pools.View()
	r.plan = r.Build(view, r.routes, r.now)
	r.pipeline.Begin(r.plan.Snapshot, r.uptime)
	r.pools.Adopted(view)
}

// expireFlows lets every flow time out.
func (r *rig) expireFlows() {
	for range 3 {
		r.uptime += time.Hour
		r.pipeline.Begin(r.plan.Snapshot, r.uptime)
		for r.pipeline.Expire() {
			continue
		}
	}
}

func datagramTo(port, from uint16) packet.Tuple {
	return packet.Tuple{
		Proto: packet.UDP, Src: packet.AddrFrom(netip.MustParseAddr("198.51.100.7")), SrcPort: from,
		Dst: packet.AddrFrom(netip.MustParseAddr("192.0.2.10")), DstPort: port,
	}
}

// send passes a client's datagram to 192.0.2.10:443, and says where it went.
func (r *rig) send(from uint16, payload []byte) string {
	frames := make([]workerio.Frame, 1)
	f := &frames[0]
	f.Buf, r.towards = make([]byte, packet.BufferSize), packet.Addr{}
	f.BuildUDP(datagramTo(443, from), payload)
	f.Start = f.PrependEthernet(&[6]byte{2}, &[6]byte{2, 1}, 0)
	r.pipeline.Process(frames, 0)
	return r.towards.IP().String()
}

func (r *rig) listener(port uint16) *snapshot.Listener {
	tuple := datagramTo(port, 1)
	return r.plan.Snapshot.Addresses.Listener(&tuple)
}

func expect[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}
