package hostaddr

import (
	"cmp"
	"errors"
	"fmt"
	"math/bits"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/hostnet/fib"
)

// Question asks a link who has an address. Without From it is an ARP probe (RFC 5227) or
// duplicate address detection (RFC 4862), from which no neighbour learns anything.
type Question struct {
	Link       *fib.Link
	Addr, From netip.Addr
}

// Claim is a host's statement that it has an address.
type Claim struct {
	Addr netip.Addr
	MAC  [6]byte
	// Proxied is set for an advertisement on another's behalf (RFC 4861, section 7.2.8).
	Proxied bool
}

// Frame builds the question for one MAC, or with nil for all that may have the address.
func (q Question) Frame(to net.HardwareAddr) ([]byte, error) {
	ethernet := &layers.Ethernet{SrcMAC: q.Link.MAC[:], DstMAC: to}
	if q.Addr.Is4() {
		ethernet.EthernetType = layers.EthernetTypeARP
		if to == nil {
			ethernet.DstMAC = layers.EthernetBroadcast
		}
		return serialize(ethernet, &layers.ARP{
			AddrType: layers.LinkTypeEthernet, Protocol: layers.EthernetTypeIPv4, Operation: layers.ARPRequest,
			SourceHwAddress: q.Link.MAC[:], SourceProtAddress: cmp.Or(q.From, netip.IPv4Unspecified()).AsSlice(),
			DstHwAddress: make([]byte, 6), DstProtAddress: q.Addr.AsSlice(),
		})
	}
	// The solicited-node group and its MAC: RFC 4291, section 2.7.1, and RFC 2464, section 7.
	group := append(net.ParseIP("ff02::1:ff00:0")[:13], q.Addr.AsSlice()[13:]...)
	ethernet.EthernetType = layers.EthernetTypeIPv6
	if to == nil {
		ethernet.DstMAC = append(net.HardwareAddr{0x33, 0x33}, group[12:]...)
	}
	ip := &layers.IPv6{Version: 6, NextHeader: layers.IPProtocolICMPv6, HopLimit: 255, SrcIP: cmp.Or(q.From, netip.IPv6Unspecified()).AsSlice(), DstIP: group}
	icmp := &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(layers.ICMPv6TypeNeighborSolicitation, 0)}
	_ = icmp.SetNetworkLayerForChecksum(ip) // fails only for a layer that is not IP
	solicitation := &layers.ICMPv6NeighborSolicitation{TargetAddress: q.Addr.AsSlice()}
	if q.From.IsValid() {
		solicitation.Options = layers.ICMPv6Options{{Type: layers.ICMPv6OptSourceAddress, Data: q.Link.MAC[:]}}
	}
	return serialize(ethernet, ip, icmp, solicitation)
}

// ClaimIn reads an ARP reply or a neighbour advertisement that came from a MAC. For any other
// packet the claim has no address.
func ClaimIn(p gopacket.Packet, sender [6]byte) Claim {
	c := Claim{MAC: sender}
	if arp, ok := p.Layer(layers.LayerTypeARP).(*layers.ARP); ok && arp.Operation == layers.ARPReply {
		c.Addr, _ = netip.AddrFromSlice(arp.SourceProtAddress)
		copy(c.MAC[:], arp.SourceHwAddress)
	} else if advert, ok := p.Layer(layers.LayerTypeICMPv6NeighborAdvertisement).(*layers.ICMPv6NeighborAdvertisement); ok {
		c.Addr, _ = netip.AddrFromSlice(advert.TargetAddress)
		// The answer to a solicitation with a source may lack both the flag and the option.
		c.Proxied = !advert.Override() && !advert.Solicited()
	}
	return c
}

// Ask sends each question twice within wait, and returns the claims that answer it.
func Ask(questions []Question, wait time.Duration) (map[Question][]Claim, error) {
	if len(questions) == 0 {
		return nil, nil
	}
	fd, err := openClaimSocket()
	if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w", err)
	}
	defer func() { go unix.Close(fd) }() // which waits for the kernel's grace period
	asked := map[fib.NextHop]Question{}
	for _, q := range questions {
		asked[fib.NextHop{Addr: q.Addr, Ifindex: q.Link.Index}] = q
	}
	claims := map[Question][]Claim{}
	note := func(ifindex int, c Claim) {
		if q, ok := asked[fib.NextHop{Addr: c.Addr, Ifindex: ifindex}]; ok && !slices.Contains(claims[q], c) {
			claims[q] = append(claims[q], c)
		}
	}
	for range 2 {
		for _, q := range asked {
			frame, err := q.Frame(nil)
			if err == nil {
				err = unix.Sendto(fd, frame, 0, &unix.SockaddrLinklayer{Ifindex: q.Link.Index})
			}
			if err != nil {
				return nil, fmt.Errorf("ask on %s who has %s: %w", q.Link.Name, q.Addr, err)
			}
			readClaims(fd, note)
		}
		for end := time.Now().Add(wait / 2); time.Now().Before(end); {
			_, _ = unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, max(int(time.Until(end).Milliseconds()), 1))
			readClaims(fd, note)
		}
	}
	return claims, nil
}

// openClaimSocket receives ARP and neighbour advertisements, each on its own VLAN only.
func openClaimSocket() (int, error) {
	const nextHeader, icmpType, snapLength = 14 + 6, 14 + 40, 256
	program, err := bpf.Assemble([]bpf.Instruction{
		bpf.LoadExtension{Num: bpf.ExtVLANTagPresent},
		bpf.JumpIf{Val: 0, SkipFalse: 8},
		bpf.LoadExtension{Num: bpf.ExtProto},
		bpf.JumpIf{Val: unix.ETH_P_ARP, SkipTrue: 5},
		bpf.JumpIf{Val: unix.ETH_P_IPV6, SkipFalse: 5},
		bpf.LoadAbsolute{Off: nextHeader, Size: 1},
		bpf.JumpIf{Val: unix.IPPROTO_ICMPV6, SkipFalse: 3},
		bpf.LoadAbsolute{Off: icmpType, Size: 1},
		bpf.JumpIf{Val: layers.ICMPv6TypeNeighborAdvertisement, SkipFalse: 1},
		bpf.RetConstant{Val: snapLength},
		bpf.RetConstant{},
	})
	if err != nil {
		return 0, err
	}
	var filter []unix.SockFilter
	for _, i := range program {
		filter = append(filter, unix.SockFilter{Code: i.Op, Jt: i.Jt, Jf: i.Jf, K: i.K})
	}
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	timeout := unix.NsecToTimeval(sendTimeout.Nanoseconds())
	err = errors.Join(
		unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}),
		unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_SNDTIMEO, &timeout),
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
		unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: bits.ReverseBytes16(unix.ETH_P_ALL)}))
	if err != nil {
		return 0, errors.Join(err, unix.Close(fd))
	}
	return fd, nil
}

// readClaims takes what has arrived, but no more than a socket holds, so that a storm cannot keep it.
func readClaims(fd int, note func(ifindex int, c Claim)) {
	frame := make([]byte, 256)
	for range 1024 {
		n, from, err := unix.Recvfrom(fd, frame, unix.MSG_DONTWAIT)
		if err != nil {
			return
		}
		sender := from.(*unix.SockaddrLinklayer)
		note(sender.Ifindex, ClaimIn(gopacket.NewPacket(frame[:n], layers.LayerTypeEthernet, gopacket.Default), [6]byte(sender.Addr[:6])))
	}
}
