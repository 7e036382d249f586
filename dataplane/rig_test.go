package dataplane_test

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"example.com/fwd/internal/lab/frames"
	"example.com/fwd/internal/lab/simulate"
	"example.com/fwd/internal/wire/packet"
)

const (
	syn, ack, fin, rst, psh = packet.SYN, packet.ACK, packet.FIN, packet.RST, packet.PSH
	front, back             = simulate.Front, simulate.Back
)

type family struct {
	name                     string
	client, vip, snat        netip.Addr
	own, ownBehind           netip.Addr // the host's, on each port
	backend, spare, faraway  netip.Addr
	headerSize, proxySize    int
	protoInside, etherInside int // how a tunnel names the family
}

var addr = netip.MustParseAddr

var (
	ipv4 = family{
		"IPv4", addr("203.0.113.5"), addr("198.51.100.10"), addr("10.1.0.200"), addr("192.0.2.1"), addr("10.1.0.1"),
		addr("10.1.0.11"), addr("10.1.0.12"), addr("10.2.0.11"), 20, 28, 4, 0x0800,
	}
	ipv6 = family{
		"IPv6", addr("2001:db8:c::5"), addr("2001:db8:100::10"), addr("fd00:1::200"), addr("2001:db8:a::1"), addr("fd00:1::1"),
		addr("fd00:1::11"), addr("fd00:1::12"), addr("fd00:2::11"), 40, 52, 41, 0x86dd,
	}
)

// setup is a service on port 80, for TCP and UDP, with one backend.
type setup struct {
	mode string
	family
	outer family // the backend's

	network simulate.Network
	// More keys, each with a comma in front.
	dataplaneKeys, poolKeys, serviceKeys, tcpKeys string
}

func (s setup) translates() bool { return s.mode == "nat" || s.mode == "fullnat" }
func (s setup) tunnels() bool    { return !s.translates() && s.mode != "dsr" }

func (s setup) String() string {
	if s.outer != s.family {
		return s.mode + "/" + s.name + "in" + s.outer.name
	}
	return s.mode + "/" + s.name
}

func setups(modes ...string) (all []setup) {
	if modes == nil {
		modes = []string{"nat", "fullnat", "dsr", "ipip", "gre", "gue"}
	}
	for _, mode := range modes {
		for _, inner := range []family{ipv4, ipv6} {
			for _, outer := range []family{ipv4, ipv6} {
				if s := (setup{mode: mode, family: inner, outer: outer}); inner == outer || s.tunnels() {
					all = append(all, s)
				}
			}
		}
	}
	return all
}

func each(t *testing.T, all []setup, test func(*testing.T, setup)) {
	for _, s := range all {
		t.Run(s.String(), func(t *testing.T) { test(t, s) })
	}
}

func (s setup) server() netip.AddrPort {
	if s.translates() {
		return netip.AddrPortFrom(s.outer.backend, 8080)
	}
	return netip.AddrPortFrom(s.outer.backend, 80)
}

func (s setup) config() string {
	if !strings.Contains(s.dataplaneKeys, "max_flows") {
		s.dataplaneKeys += ", max_flows: 64"
	}
	if s.mode == "fullnat" {
		s.dataplaneKeys += fmt.Sprintf(", snat: [%q]", s.snat)
	}
	service := fmt.Sprintf("listen: %q, mode: %s, pool: web%s", netip.AddrPortFrom(s.vip, 80), s.mode, s.serviceKeys)
	return fmt.Sprintf(`
dataplane: {interfaces: [front, back]%s}
pools: {web: {backends: [%q], table_size: 251, passive: false%s}}
services: {stream: {%s%s}, datagram: {protocol: udp, %[4]s}}
`, s.dataplaneKeys, s.server(), s.poolKeys, service, s.tcpKeys)
}

// rig is one worker, and the counts that the test has accounted for.
type rig struct {
	setup
	*simulate.Balancer
	*simulate.Worker
	t    testing.TB
	seen counts
}

func (s setup) start(t testing.TB) *rig {
	t.Helper()
	return s.startWith(t, simulate.Options{})[0]
}

// startWith returns a rig for each worker of one balancer.
func (s setup) startWith(t testing.TB, options simulate.Options) (rigs []*rig) {
	t.Helper()
	options.Config, options.Network = cmp.Or(options.Config, s.config()), s.network
	b, err := simulate.New(options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(b.Close)
	for worker := range max(options.Workers, 1) {
		rigs = append(rigs, &rig{s, b, b.Worker(worker), t, counts{}})
	}
	return rigs
}

func (r *rig) reload(s setup) {
	r.t.Helper()
	r.reloadText(s.config())
}

func (r *rig) reloadText(config string) {
	r.t.Helper()
	if err := r.Reload(config); err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) frame(port uint8, ip []byte) []byte {
	return frames.Ethernet(simulate.PortMAC(port), [6]byte{2}, r.network[port].VLAN, ip)
}

// feed passes IP packets in as one batch, and returns a copy of what came out.
func (r *rig) feed(port uint8, packets ...[]byte) []simulate.Sent {
	var batch [][]byte
	for _, ip := range packets {
		batch = append(batch, r.frame(port, ip))
	}
	sent := slices.Clone(r.Feed(port, batch...))
	for i := range sent {
		sent[i].Bytes = bytes.Clone(sent[i].Bytes)
	}
	return sent
}

func (r *rig) leaving(port uint8, nextHop netip.Addr, ip []byte) simulate.Sent {
	return simulate.Sent{Egress: simulate.Egress(port), Bytes: frames.Ethernet(simulate.NeighbourMAC(nextHop), simulate.PortMAC(port), r.network[port].VLAN, ip)}
}

func (r *rig) toClient(ip []byte) simulate.Sent {
	return r.leaving(front, simulate.Router(front, r.client), ip)
}

func (r *rig) toBackend(ip []byte) simulate.Sent { return r.leaving(back, r.outer.backend, ip) }

// counts are drops and events by name.
type counts map[string]uint64

// expect compares packets, and all that was counted since the last call.
func (r *rig) expect(got []simulate.Sent, counted counts, want ...simulate.Sent) {
	r.t.Helper()
	if !slices.EqualFunc(got, want, func(a, b simulate.Sent) bool { return a.Egress == b.Egress && bytes.Equal(a.Bytes, b.Bytes) }) {
		r.t.Errorf("sent %x\nwant %x", got, want)
	}
	r.expectCounted(counted)
}

func (r *rig) counted() counts {
	totals := r.Drops()
	maps.Copy(totals, r.Events())
	return totals
}

func (r *rig) expectCounted(want counts) {
	r.t.Helper()
	totals, got := r.counted(), counts{}
	for name, total := range totals {
		if total != r.seen[name] {
			got[name] = total - r.seen[name]
		}
	}
	r.seen = totals
	if !maps.Equal(got, want) {
		r.t.Errorf("counted %v, want %v", got, want)
	}
	if r.t.Failed() {
		r.t.FailNow()
	}
}

// expectFlows also checks that the load and the SNAT ports agree with the table.
func (r *rig) expectFlows(want int) {
	r.t.Helper()
	tracked, ports := 0, 0
	for _, b := range r.Snapshot.Backends {
		if b.Load == nil {
			continue
		}
		active, its := b.Load.Flows()
		tracked += int(its)
		if active < 0 || active > its {
			r.t.Fatalf("%d flows are active, of %d", active, its)
		}
		for _, source := range b.SNAT {
			ports += source.Ports.Used()
		}
	}
	if held := r.Flows.Len(); held != want || tracked != want || r.mode == "fullnat" && ports != want {
		r.t.Fatalf("the table has %d flows, the backends %d, with %d ports; want %d", held, tracked, ports, want)
	}
}

func (r *rig) only(sent []simulate.Sent) []byte {
	r.t.Helper()
	if len(sent) != 1 {
		r.t.Fatalf("sent %x, want one packet; dropped %v", sent, r.Drops())
	}
	return frames.StripEthernet(sent[0].Bytes)
}
