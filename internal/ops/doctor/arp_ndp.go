package doctor

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/hostnet/hostaddr"
	"example.com/fwd/internal/sys/concurrent"
)

// lateReplyWait allows for a reply that arrives after the reply to a later request.
const lateReplyWait = 50 * time.Millisecond

func resolutionProtocol(addr netip.Addr) string {
	if addr.Is4() {
		return "ARP"
	}
	return "NDP"
}

// linkRecovery is how long a card may take to come back from a reset, and its bond to agree on LACP.
const linkRecovery = 10 * time.Second

// nobody is an address that RFC 3927 keeps from all hosts.
var nobody = netip.MustParseAddr("169.254.255.254")

// awaitLinks waits until the links that were up can send, since the trial of zero-copy resets some cards.
func (c *checker) awaitLinks(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, linkRecovery)
	defer cancel()
	for i := range c.routes.Links {
		link := &c.routes.Links[i]
		canSend := func() bool {
			now, err := net.InterfaceByIndex(link.Index)
			return err != nil || now.Flags&net.FlagRunning != 0 && c.prober.solicit(link, nil, netip.Addr{}, nobody) == nil
		}
		for link.Up && !canSend() && ctx.Err() == nil {
			concurrent.Sleep(ctx, 100*time.Millisecond, nil)
		}
	}
}

// checkNeighbour finds the MAC of an on-link backend, and reports whether to go on.
func (b *backendChecker) checkNeighbour(ctx context.Context) bool {
	at, onLink := b.routes.OnLink(b.addr)
	source, hasSource := b.routes.Source(b.addr)
	if !onLink || !hasSource {
		return true
	}
	link := &b.routes.Links[at]
	if !link.Up {
		b.addFault("backend", "is behind "+link.Name+", which is down", "bring that up")
		return false
	}
	answer, err := b.prober.resolve(ctx, link, source, b.addr)
	if err != nil {
		b.addProbeError(err)
		return false
	}
	if answer == nil {
		b.addFault("backend", fmt.Sprintf("does not answer %s on %s", resolutionProtocol(b.addr), link.Name), "check that it is up, plugged in, and has that address")
		return false
	}
	b.link, b.mac = link, answer.mac
	return true
}

// checkVIPNotAdvertised reports an on-link backend that answers ARP or NDP for the VIP. The
// request goes to the backend's MAC alone. A second one, for the backend's own address,
// follows it: once that is answered, there is no need to wait out the timeout for the first.
func (b *backendChecker) checkVIPNotAdvertised(ctx context.Context, l listener) {
	vip := l.vip.Addr()
	from, ok := b.sourceInFamilyOf(vip)
	source, _ := b.routes.Source(b.addr)
	if b.link == nil || !ok {
		return
	}
	adverts, stop := b.prober.watch(func(r *response) bool { return r.advertised == vip && bytes.Equal(r.mac, b.mac) })
	defer stop()
	_, err := b.prober.sendAndWait(ctx, func() error {
		if err := b.prober.solicit(b.link, b.mac, from, vip); err != nil {
			return err
		}
		return b.prober.solicit(b.link, b.mac, source, b.addr)
	}, func(r *response) bool { return r.advertised == b.addr })
	if err != nil {
		b.addProbeError(err)
		return
	}
	select {
	case <-time.After(lateReplyWait):
	case <-adverts:
		b.addFault("arp", fmt.Sprintf("answers %s for the VIP %s, and so can take all its traffic", resolutionProtocol(vip), vip),
			"remove the VIP from every interface but lo, and "+b.setupRemedy(l))
	}
}

// solicit sends an ARP request or a neighbour solicitation for target to one MAC, or with nil to all.
func (p *prober) solicit(link *fib.Link, to net.HardwareAddr, from, target netip.Addr) error {
	frame, err := hostaddr.Question{Link: link, Addr: target, From: from}.Frame(to)
	if err != nil {
		return err
	}
	sent := p.rawIP.SendFrame(frame, link.Index)
	if !sent {
		return errors.New("the kernel would not send the frame")
	}
	return nil
}

// resolve returns a neighbour's answer, or nil. The neighbour learns that from is at this host.
func (p *prober) resolve(ctx context.Context, link *fib.Link, from, neighbour netip.Addr) (*response, error) {
	return p.sendAndWait(ctx, func() error { return p.solicit(link, nil, from, neighbour) },
		func(r *response) bool { return r.advertised == neighbour && r.ifindex == link.Index && !r.outgoing })
}
