package doctor

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"example.com/fwd/internal/hostnet/fib"
)

// lateReplyWait allows for a reply that arrives after the reply to a later request.
const lateReplyWait = 50 * time.Millisecond

func resolutionProtocol(addr netip.Addr) string {
	if addr.Is4() {
		return "ARP"
	}
	return "NDP"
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
	send := func() error { return b.prober.solicit(link, nil, source, b.addr) }
	answer, err := b.prober.sendAndWait(ctx, send, func(r *response) bool { return r.advertised == b.addr && r.ifindex == link.Index })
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

// solicit sends an ARP request or a neighbour solicitation for target to one MAC. If to is
// nil, it goes to the broadcast or solicited-node address.
func (p *prober) solicit(link *fib.Link, to net.HardwareAddr, from, target netip.Addr) error {
	if target.Is4() {
		if to == nil {
			to = layers.EthernetBroadcast
		}
		return p.sendFrame(link, to, layers.EthernetTypeARP, &layers.ARP{
			AddrType: layers.LinkTypeEthernet, Protocol: layers.EthernetTypeIPv4, Operation: layers.ARPRequest,
			SourceHwAddress: link.MAC[:], SourceProtAddress: from.AsSlice(), DstHwAddress: make([]byte, 6), DstProtAddress: target.AsSlice(),
		})
	}
	// The solicited-node group and its MAC: RFC 4291, section 2.7.1, and RFC 2464, section 7.
	group := append(net.ParseIP("ff02::1:ff00:0")[:13], target.AsSlice()[13:]...)
	if to == nil {
		to = append(net.HardwareAddr{0x33, 0x33}, group[12:]...)
	}
	ip := &layers.IPv6{Version: 6, NextHeader: layers.IPProtocolICMPv6, HopLimit: 255, SrcIP: from.AsSlice(), DstIP: group}
	icmp := &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(layers.ICMPv6TypeNeighborSolicitation, 0)}
	_ = icmp.SetNetworkLayerForChecksum(ip) // fails only for a layer that is not IP
	return p.sendFrame(link, to, layers.EthernetTypeIPv6, ip, icmp, &layers.ICMPv6NeighborSolicitation{
		TargetAddress: target.AsSlice(), Options: layers.ICMPv6Options{{Type: layers.ICMPv6OptSourceAddress, Data: link.MAC[:]}},
	})
}

// advertisedAddr returns the address that an ARP reply or a neighbour advertisement is for.
func advertisedAddr(p gopacket.Packet) (addr netip.Addr) {
	if arp, ok := p.Layer(layers.LayerTypeARP).(*layers.ARP); ok && arp.Operation == layers.ARPReply {
		addr, _ = netip.AddrFromSlice(arp.SourceProtAddress)
	} else if advert, ok := p.Layer(layers.LayerTypeICMPv6NeighborAdvertisement).(*layers.ICMPv6NeighborAdvertisement); ok {
		addr, _ = netip.AddrFromSlice(advert.TargetAddress)
	}
	return addr
}
