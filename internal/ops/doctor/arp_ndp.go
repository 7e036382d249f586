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

// straggling is how long an answer may trail that to a later question.
const straggling = 50 * time.Millisecond

func resolutionProtocol(addr netip.Addr) string {
	if addr.Is4() {
		return "ARP"
	}
	return "NDP"
}

// checkNeighbour finds the MAC of an on-link backend, and reports whether to go on.
func (v *visit) checkNeighbour(ctx context.Context) bool {
	at, onLink := v.routes.OnLink(v.addr)
	own, sourced := v.routes.Source(v.addr)
	if !onLink || !sourced {
		return true
	}
	link := &v.routes.Links[at]
	if !link.Up {
		v.fault("backend", "is behind "+link.Name+", which is down", "bring that up")
		return false
	}
	ask := func() error { return v.wire.solicit(link, nil, own, v.addr) }
	answer, err := v.wire.await(ctx, ask, func(a *arrival) bool { return a.claimed == v.addr && a.ifindex == link.Index })
	if v.unsent(err) {
		return false
	} else if answer == nil {
		v.fault("backend", fmt.Sprintf("does not answer %s on %s", resolutionProtocol(v.addr), link.Name), "check that it is up, plugged in, and has that address")
		return false
	}
	v.link, v.mac = link, answer.mac
	return true
}

// checkSilence asks a neighbour, and nobody else, whether it has a VIP. Its answer
// to the next question, for its own address, shows that none is coming.
func (v *visit) checkSilence(ctx context.Context, w way) {
	vip := w.vip.Addr()
	from, ok := v.sourceLike(vip)
	own, _ := v.routes.Source(v.addr)
	if v.link == nil || !ok {
		return
	}
	claims, stop := v.wire.watch(func(a *arrival) bool { return a.claimed == vip && bytes.Equal(a.mac, v.mac) })
	defer stop()
	_, err := v.wire.await(ctx, func() error {
		if err := v.wire.solicit(v.link, v.mac, from, vip); err != nil {
			return err
		}
		return v.wire.solicit(v.link, v.mac, own, v.addr)
	}, func(a *arrival) bool { return a.claimed == v.addr })
	if v.unsent(err) {
		return
	}
	select {
	case <-time.After(straggling):
	case <-claims:
		v.fault("arp", fmt.Sprintf("answers %s for the VIP %s, and so can take all its traffic", resolutionProtocol(vip), vip),
			"remove the VIP from every interface but lo, and "+v.prepare(w))
	}
}

// solicit asks who has an address: one MAC, or if that is nil, whoever it concerns.
func (w *wire) solicit(link *fib.Link, to net.HardwareAddr, from, target netip.Addr) error {
	if target.Is4() {
		if to == nil {
			to = layers.EthernetBroadcast
		}
		return w.sendFrame(link, to, layers.EthernetTypeARP, &layers.ARP{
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
	return w.sendFrame(link, to, layers.EthernetTypeIPv6, ip, icmp, &layers.ICMPv6NeighborSolicitation{
		TargetAddress: target.AsSlice(), Options: layers.ICMPv6Options{{Type: layers.ICMPv6OptSourceAddress, Data: link.MAC[:]}},
	})
}

// claimIn returns the address that an ARP reply or a neighbour advertisement is for.
func claimIn(p gopacket.Packet) (claimed netip.Addr) {
	if arp, ok := p.Layer(layers.LayerTypeARP).(*layers.ARP); ok && arp.Operation == layers.ARPReply {
		claimed, _ = netip.AddrFromSlice(arp.SourceProtAddress)
	} else if advert, ok := p.Layer(layers.LayerTypeICMPv6NeighborAdvertisement).(*layers.ICMPv6NeighborAdvertisement); ok {
		claimed, _ = netip.AddrFromSlice(advert.TargetAddress)
	}
	return claimed
}
