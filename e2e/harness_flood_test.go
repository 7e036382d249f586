package e2e

import (
	"context"
	"errors"
	"net/netip"
	"sync"
	"time"

	"example.com/fwd/internal/hostnet/rawip"
	"example.com/fwd/internal/lab/site"
	"example.com/fwd/internal/wire/packet"
)

// spoofedNet holds the source addresses of a flood. The router discards what is
// sent there, so nothing ever answers for them.
var spoofedNet = site.Subnet{netip.MustParsePrefix("198.18.0.0/15"), netip.MustParsePrefix("2001:db8:f::/48")}

// flooder sends packets from the client's host, each from a new spoofed source.
type flooder struct {
	sender *rawip.Sender
	sent   uint32
}

// newFlooder prepares the site for floods.
func newFlooder(s *site.Site) (*flooder, error) {
	f := &flooder{}
	err := errors.Join(
		s.Router.Blackhole(spoofedNet),
		s.Router.Sysctl("net.ipv4.conf.all.rp_filter=0", "net.ipv4.conf."+site.ClientLink+".rp_filter=0"))
	if err == nil {
		err = s.Client.Do(func() (err error) { f.sender, err = rawip.OpenSender(); return err })
	}
	if err != nil {
		return nil, err
	}
	s.Lab.OnClose(func() error { f.sender.Close(); return nil })
	return f, nil
}

// Send sends count SYNs or datagrams. It pauses often enough for a small machine
// to see them all. It is not safe for concurrent use.
func (f *flooder) Send(ctx context.Context, protocol string, to netip.AddrPort, count int) error {
	const burst, hostBits = 100, 1<<17 - 1
	p, network := packet.Packet{Buf: make([]byte, 2*packet.Headroom)}, spoofedNet[site.IPv6]
	if to.Addr().Is4() {
		network = spoofedNet[site.IPv4]
	}
	for i := 0; i < count && ctx.Err() == nil; i++ {
		f.sent++
		t := packet.NewTuple(packet.TCP, netip.AddrPortFrom(network.Addr(), uint16(1024+f.sent%60001)), to)
		t.Src.Lo |= uint64(f.sent&hostBits | 1)
		if protocol == "udp" {
			t.Proto = packet.UDP
			p.BuildUDP(t, nil)
		} else {
			p.BuildTCP(t, packet.SYN, f.sent, 0)
		}
		sent := f.sender.Send(p.IP(), to.Addr())
		if !sent || i%burst == 0 {
			time.Sleep(time.Millisecond)
		}
	}
	return ctx.Err()
}

// startSYNFlood floods in the background. The function it returns stops the flood, and fails the
// test if that had already run out.
func (r *rig) startSYNFlood(to netip.AddrPort) (stop func()) {
	r.t.Helper()
	const most = 3_000_000
	f, err := newFlooder(r.Site)
	r.check(err)
	ctx, cancel := context.WithCancel(r.boundedContext())
	ended := make(chan error, 1)
	go func() { ended <- f.Send(ctx, "tcp", to, most) }()
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-ended; !errors.Is(err, context.Canceled) {
			r.t.Errorf("the flood ended early: %v", err)
		}
	})
	r.t.Cleanup(stop)
	return stop
}
