package hostaddr

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/mdlayher/socket"
	"golang.org/x/sys/unix"
)

// announceInterval is the time between an address's two announcements (RFC 5227,
// section 2.3).
const announceInterval = 2 * time.Second

// sendTimeout keeps a stalled interface from stalling the caller.
const sendTimeout = 200 * time.Millisecond

// announcer sends gratuitous ARP and unsolicited neighbour advertisements, so that
// hosts which have cached another MAC for an address learn ours.
type announcer struct {
	socket    *socket.Conn
	announced map[announcement]linkLayerInfo
}

// announcement is one placement, to be announced on one link.
type announcement struct {
	placement
	link int // its ifindex
}

// announcementsOf returns the announcements for an address with these placements. An
// address outside all our subnets may still be on-link for some neighbour, so it is
// announced on every link.
func (s *addressTable) announcementsOf(places []placement, inSubnet bool) (all []announcement) {
	for _, p := range places {
		for _, link := range s.links {
			if link.Index == p.ifindex || !inSubnet && p.addr.Is4() { // such an IPv6 address has a placement on every link
				all = append(all, announcement{p, link.Index})
			}
		}
	}
	return all
}

// linkLayerInfo is what an announcement says about an address.
type linkLayerInfo struct {
	mac    [6]byte
	router bool // IPv6 only
}

func newAnnouncer() (*announcer, error) {
	const receiveNothing = 0
	conn, err := socket.Socket(unix.AF_PACKET, unix.SOCK_RAW, receiveNothing, "packet", nil)
	if errors.Is(err, unix.EPERM) {
		return nil, fmt.Errorf("open a packet socket: %w; run fwd as root or give it CAP_NET_RAW", err)
	}
	if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w", err)
	}
	return &announcer{socket: conn}, nil
}

// announce takes all current announcements. It sends and returns those that are new,
// and those whose link has come back up or changed. After a failure, the rest are left
// for the next call.
func (a *announcer) announce(all []announcement, host *addressTable) (sent []announcement, err error) {
	announced := make(map[announcement]linkLayerInfo, len(all))
	for _, p := range all {
		link, _ := findLink(host.links, p.link)
		if !link.Up {
			continue
		}
		info := linkLayerInfo{link.MAC, p.addr.Is6() && host.forwardsIPv6[p.link]}
		if !host.marked[p.placement] || a.announced[p] != info {
			if err != nil {
				continue
			}
			if err = a.send(p, info); err != nil {
				continue
			}
			sent = append(sent, p)
		}
		announced[p] = info
	}
	a.announced = announced
	return sent, err
}

// repeat sends announcements a second time, in case the first was lost. It skips those
// that are no longer current, and stops at the first failure.
func (a *announcer) repeat(sent []announcement) {
	for _, p := range sent {
		info, current := a.announced[p]
		if !current {
			continue
		}
		if err := a.send(p, info); err != nil {
			return
		}
	}
}

func (a *announcer) send(p announcement, info linkLayerInfo) error {
	build := unsolicitedAdvertisement
	if p.addr.Is4() {
		build = gratuitousARP
	}
	frame, err := build(info, p.addr.AsSlice())
	if err != nil {
		return err
	}
	const etherTypeOffset = 12
	etherType := binary.NativeEndian.Uint16(frame[etherTypeOffset:]) // stays in network order
	_ = a.socket.SetWriteDeadline(time.Now().Add(sendTimeout))       // if that fails, so does the send
	return a.socket.Sendto(context.Background(), frame, 0, &unix.SockaddrLinklayer{Ifindex: p.link, Protocol: etherType})
}

// gratuitousARP builds the ARP announcement of RFC 5227, section 2.3.
func gratuitousARP(info linkLayerInfo, ip net.IP) ([]byte, error) {
	mac := info.mac[:]
	return serialize(
		&layers.Ethernet{SrcMAC: mac, DstMAC: layers.EthernetBroadcast, EthernetType: layers.EthernetTypeARP},
		&layers.ARP{
			AddrType: layers.LinkTypeEthernet, Protocol: layers.EthernetTypeIPv4, Operation: layers.ARPRequest,
			SourceHwAddress: mac, SourceProtAddress: ip,
			DstHwAddress: make([]byte, len(mac)), DstProtAddress: ip,
		})
}

// unsolicitedAdvertisement builds the neighbour advertisement of RFC 4861, section
// 7.2.6.
func unsolicitedAdvertisement(info linkLayerInfo, ip net.IP) ([]byte, error) {
	const routerFlag, overrideFlag = 0x80, 0x20
	mac, flags := info.mac[:], uint8(overrideFlag)
	if info.router {
		flags |= routerFlag
	}
	allNodes := net.HardwareAddr{0x33, 0x33, 0, 0, 0, 1}
	header := &layers.IPv6{
		Version: 6, HopLimit: 255, NextHeader: layers.IPProtocolICMPv6,
		SrcIP: ip, DstIP: net.IPv6linklocalallnodes,
	}
	icmp := &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(layers.ICMPv6TypeNeighborAdvertisement, 0)}
	_ = icmp.SetNetworkLayerForChecksum(header) // fails only for a layer that is not IP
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
