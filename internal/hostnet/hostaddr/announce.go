package hostaddr

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"golang.org/x/sys/unix"
)

// announceInterval parts the two announcements of an address (RFC 5227, section 2.3).
const announceInterval = 2 * time.Second

// sendTimeout keeps a stalled interface from stalling the caller.
var sendTimeout = unix.Timeval{Usec: 200_000}

// announcer tells the hosts on a link that an address is now here, in case they
// remember it elsewhere.
type announcer struct {
	socket    int
	announced map[announcement]linkLayerInfo
}

// announcement is of one placement, on one link.
type announcement struct {
	placement
	link int // its ifindex
}

// announcementsOf says where to announce an address that has these places. One in
// no subnet of ours may still be on-link for a neighbour, so every link hears of it.
func (s *addressTable) announcementsOf(places []placement, inSubnet bool) (all []announcement) {
	for _, p := range places {
		for _, link := range s.links {
			if link.Index == p.ifindex || !inSubnet && p.addr.Is4() { // IPv6 has a place on each
				all = append(all, announcement{p, link.Index})
			}
		}
	}
	return all
}

// linkLayerInfo is what an announcement says of an address.
type linkLayerInfo struct {
	mac    [6]byte
	router bool // IPv6 only
}

func newAnnouncer() (*announcer, error) {
	const receiveNothing = 0
	socket, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, receiveNothing)
	if errors.Is(err, unix.EPERM) {
		return nil, fmt.Errorf("open a packet socket: %w; run fwd as root or give it CAP_NET_RAW", err)
	}
	if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w", err)
	}
	if err := unix.SetsockoptTimeval(socket, unix.SOL_SOCKET, unix.SO_SNDTIMEO, &sendTimeout); err != nil {
		unix.Close(socket)
		return nil, fmt.Errorf("set up a packet socket: %w", err)
	}
	return &announcer{socket: socket}, nil
}

func (a *announcer) close() { unix.Close(a.socket) }

// announce is given all that stand. It sends and returns those that
// are new, and those whose link has come back or changed. After a failure, the
// rest wait for the next call.
func (a *announcer) announce(all []announcement, host *addressTable) (sent []announcement, err error) {
	announced := make(map[announcement]linkLayerInfo, len(all))
	for _, p := range all {
		link, _ := findLink(host.links, p.link)
		if !link.Up {
			continue
		}
		c := linkLayerInfo{link.MAC, p.addr.Is6() && host.forwardsIPv6[p.link]}
		if !host.marked[p.placement] || a.announced[p] != c {
			if err != nil {
				continue
			}
			if err = a.send(p, c); err != nil {
				continue
			}
			sent = append(sent, p)
		}
		announced[p] = c
	}
	a.announced = announced
	return sent, err
}

// repeat makes up for lost announcements, of the placements that still stand.
// It gives up at a failure.
func (a *announcer) repeat(sent []announcement) {
	for _, p := range sent {
		c, current := a.announced[p]
		if !current {
			continue
		}
		if err := a.send(p, c); err != nil {
			return
		}
	}
}

func (a *announcer) send(p announcement, c linkLayerInfo) error {
	build := unsolicitedAdvertisement
	if p.addr.Is4() {
		build = gratuitousARP
	}
	frame, err := build(c, p.addr.AsSlice())
	if err != nil {
		return err
	}
	const etherTypeOffset = 12
	etherType := binary.NativeEndian.Uint16(frame[etherTypeOffset:]) // stays in network order
	for {
		err := unix.Sendto(a.socket, frame, 0, &unix.SockaddrLinklayer{Ifindex: p.link, Protocol: etherType})
		if !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

// gratuitousARP is the announcement of RFC 5227, section 2.3.
func gratuitousARP(c linkLayerInfo, ip net.IP) ([]byte, error) {
	mac := c.mac[:]
	return serialize(
		&layers.Ethernet{SrcMAC: mac, DstMAC: layers.EthernetBroadcast, EthernetType: layers.EthernetTypeARP},
		&layers.ARP{
			AddrType: layers.LinkTypeEthernet, Protocol: layers.EthernetTypeIPv4, Operation: layers.ARPRequest,
			SourceHwAddress: mac, SourceProtAddress: ip,
			DstHwAddress: make([]byte, len(mac)), DstProtAddress: ip,
		})
}

// unsolicitedAdvertisement is that of RFC 4861, section 7.2.6.
func unsolicitedAdvertisement(c linkLayerInfo, ip net.IP) ([]byte, error) {
	const routerFlag, overrideFlag = 0x80, 0x20
	mac, flags := c.mac[:], uint8(overrideFlag)
	if c.router {
		flags |= routerFlag
	}
	allNodes := net.HardwareAddr{0x33, 0x33, 0, 0, 0, 1}
	header := &layers.IPv6{
		Version: 6, HopLimit: 255, NextHeader: layers.IPProtocolICMPv6,
		SrcIP: ip, DstIP: net.IPv6linklocalallnodes,
	}
	icmp := &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(layers.ICMPv6TypeNeighborAdvertisement, 0)}
	if err := icmp.SetNetworkLayerForChecksum(header); err != nil {
		return nil, err
	}
	return serialize(
		&layers.Ethernet{SrcMAC: mac, DstMAC: allNodes, EthernetType: layers.EthernetTypeIPv6},
		header, icmp,
		&layers.ICMPv6NeighborAdvertisement{
			Flags: flags, TargetAddress: ip,
			Options: layers.ICMPv6Options{{Type: layers.ICMPv6OptTargetAddress, Data: mac}},
		})
}

func serialize(parts ...gopacket.SerializableLayer) ([]byte, error) {
	buffer := gopacket.NewSerializeBuffer()
	err := gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, parts...)
	return buffer.Bytes(), err
}
