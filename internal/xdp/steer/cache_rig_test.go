package steer_test

import (
	"bytes"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"example.com/fwd/internal/lab/frames"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/simulate"
	"example.com/fwd/internal/sys/host"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/xdp/flowcache"
	"example.com/fwd/internal/xdp/steer"
)

const (
	front, back = simulate.Front, simulate.Back
	// There is no socket, so a miss is dropped, or passed to the kernel.
	xdpDrop, xdpPass, xdpTX, xdpRedirect = 1, 2, 3, 4
	frontIndex, mtu                      = 100, 1400
)

type family struct{ client, vip, snat, backend string }

var families = []family{
	{"203.0.113.5", "198.51.100.10", "10.1.0.200", "10.1.0.11"},
	{"2001:db8:c::5", "2001:db8:100::10", "fd00:1::200", "fd00:1::11"},
}

type service struct {
	mode         string
	inner, outer family
}

func (s service) translates() bool { return s.mode == "nat" || s.mode == "fullnat" }

// cacheable is false for the tunnels that are left to the workers.
func (s service) cacheable() bool {
	return s.translates() || s.mode == "dsr" || s.outer == families[0] || s.inner == families[1] && s.mode != "gue"
}

func endpoint(addr string, port uint16) netip.AddrPort {
	return netip.AddrPortFrom(netip.MustParseAddr(addr), port)
}

func (s service) config() string {
	backend, snat := endpoint(s.outer.backend, 80), ""
	if s.translates() {
		backend = endpoint(s.outer.backend, 8080)
	}
	if s.mode == "fullnat" {
		snat = fmt.Sprintf(", snat: [%q]", s.inner.snat)
	}
	return fmt.Sprintf(`
dataplane: {interfaces: [front, back], max_flows: 64%s}
pools: {web: {backends: [%q], table_size: 251}}
services:
  stream: {listen: %[3]q, mode: %[4]s, pool: web}
  datagram: {listen: %[3]q, mode: %[4]s, pool: web, protocol: udp}
`, snat, backend, endpoint(s.inner.vip, 80), s.mode)
}

func services() (all []service) {
	for _, mode := range []string{"nat", "fullnat", "dsr", "ipip", "gre", "gue"} {
		for _, inner := range families {
			for _, outer := range families {
				if s := (service{mode, inner, outer}); inner == outer || !s.translates() && mode != "dsr" {
					all = append(all, s)
				}
			}
		}
	}
	return all
}

// cached is the program with a flow cache. It acts as the front device but accepts the
// frames of both links, so frames for the front leave by XDP_TX.
type cached struct {
	steering *steer.Steering
	cache    *flowcache.Cache
	program  *steer.Program
}

func loadCached(t *testing.T) *cached {
	labtest.RequireRoot(t)
	steering, err := steer.New()
	labtest.Check(t, err)
	t.Cleanup(steering.Close)
	c := &cached{steering: steering}
	c.cache, err = steering.AddCache(flowcache.LayoutFor(1024, host.OnlineCPUBound()))
	labtest.Check(t, err)
	c.cache.Enable(true)
	c.program, err = steering.Load(frontIndex, 1, false)
	labtest.Check(t, err)
	t.Cleanup(func() { labtest.Check(t, c.program.Close()) })
	mac := simulate.PortMAC(front)
	labtest.Check(t, c.program.SetMACs(map[uint16][6]byte{0: mac, 7: mac, 4094: mac}))
	return c
}

type fataler interface{ Fatalf(string, ...any) }

// run returns the frame that the cache would send, or nil after a miss.
func (c *cached) run(t fataler, frame []byte) (simulate.Egress, []byte) {
	verdict, out, err := c.program.Run(frame)
	switch {
	case err != nil:
		t.Fatalf("%v", err)
	case verdict == xdpTX:
		return front, out
	case verdict == xdpRedirect:
		return back, out
	case verdict != xdpPass && verdict != xdpDrop || !bytes.Equal(out, frame):
		t.Fatalf("verdict %d, with %x\nfrom %x", verdict, out, frame)
	}
	return 0, nil
}

// direction is one direction of a busy flow.
type direction struct {
	port    uint8
	segment frames.Segment
}

// busy is a balancer with a busy flow of each protocol.
type busy struct {
	*cached
	*simulate.Balancer
	*simulate.Worker
	network    simulate.Network
	directions []direction // TCP's first, and each client's before its backend's
}

func (c *cached) start(t *testing.T, s service, network simulate.Network) *busy {
	network[front].MTU, network[back].MTU = mtu, mtu
	balancer, err := simulate.New(simulate.Options{Config: s.config(), Network: network, Cache: c.cache})
	labtest.Check(t, err)
	b := &busy{cached: c, Balancer: balancer, Worker: balancer.Worker(0), network: network}
	t.Cleanup(func() {
		b.Advance(time.Hour) // collects the last packets, which renews the timeout
		b.Advance(time.Hour)
		if c.cache.Len() != 0 {
			t.Errorf("%d entries outlived their flows", c.cache.Len())
		}
		balancer.Close()
	})
	for i := range b.Snapshot.Routes.Links {
		c.cache.SetEgress(i, &b.Snapshot.Routes.Links[i], always(frontIndex+i))
	}
	for _, proto := range []uint8{packet.TCP, packet.UDP} {
		directions := []direction{{front, frames.Segment{Proto: proto, Src: endpoint(s.inner.client, 4000), Dst: endpoint(s.inner.vip, 80), Flags: packet.SYN, Seq: 99}}}
		if opening := b.byPipeline(directions[0].port, directions[0].segment.IP()); s.translates() {
			src, dst := frames.Endpoints(frames.StripEthernet(opening[0].Bytes))
			directions = append(directions, direction{back, frames.Segment{Proto: proto, Src: dst, Dst: src, Flags: packet.SYN | packet.ACK, Seq: 499, Ack: 100}})
			b.byPipeline(back, directions[1].segment.IP())
			directions[1].segment.Flags, directions[1].segment.Seq = packet.ACK, 500
		}
		directions[0].segment.Flags, directions[0].segment.Seq, directions[0].segment.Ack = packet.ACK, 100, 500
		for _, d := range slices.Repeat(directions, 16) {
			b.byPipeline(d.port, d.segment.IP())
		}
		b.directions = append(b.directions, directions...)
	}
	return b
}

func (b *busy) frame(port uint8, ip []byte) []byte {
	return frames.Ethernet(simulate.PortMAC(front), [6]byte{2}, b.network[port].VLAN, ip)
}

func (b *busy) byPipeline(port uint8, ip []byte) []simulate.Sent {
	return b.Feed(port, b.frame(port, ip))
}

// hits reports whether the cache forwards a packet, which it must then do just
// as the pipeline does. The cache may leave Ethernet padding on.
func (b *busy) hits(t fataler, port uint8, ip, padding []byte) bool {
	exit, got := b.run(t, b.frame(port, slices.Concat(ip, padding)))
	if got == nil {
		return false
	}
	want := b.byPipeline(port, slices.Concat(ip, padding))
	if len(want) != 1 || want[0].Egress != exit || !bytes.HasPrefix(got, want[0].Bytes) || len(got) > len(want[0].Bytes)+len(ip)+len(padding)-declaredSize(ip) {
		t.Fatalf("from %x\nthe cache sends {%d %x}\nthe pipeline   %x", ip, exit, got, want)
	}
	return true
}

func declaredSize(ip []byte) int {
	if ip[0]>>4 == 4 {
		return int(ip[2])<<8 | int(ip[3])
	}
	return 40 + int(ip[4])<<8 + int(ip[5])
}

func (c *cached) each(t *testing.T, networks []simulate.Network, test func(*testing.T, service, *busy)) {
	for _, s := range services() {
		for _, network := range networks {
			name := fmt.Sprintf("%s from %s to %s, VLANs %d and %d", s.mode, s.inner.client, s.outer.backend, network[front].VLAN, network[back].VLAN)
			t.Run(name, func(t *testing.T) { test(t, s, c.start(t, s, network)) })
		}
	}
}

// always has all flows leave by one device, which takes any frame.
func always(ifindex int) func(int) flowcache.Egress {
	return func(int) flowcache.Egress {
		return flowcache.Egress{Ifindex: ifindex, Actions: flowcache.TX | flowcache.Redirect}
	}
}
