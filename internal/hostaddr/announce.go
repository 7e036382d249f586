package hostaddr

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/fib"
)

// sendTimeout keeps a stalled interface from stalling the caller.
var sendTimeout = unix.Timeval{Usec: 200_000}

// announcer tells the hosts on a link that an address is now here, in case they
// remember it elsewhere.
type announcer struct {
	socket    int
	announced map[placement][6]byte // with the MAC that was announced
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

// announce is given all on-link placements. It announces those that are new,
// and those whose link has come back or changed its MAC. After a failure, the
// rest wait for the next call.
func (a *announcer) announce(places []placement, host *survey) (err error) {
	announced := make(map[placement][6]byte, len(places))
	for _, p := range places {
		link, _ := findLink(host.links, p.ifindex)
		if !link.Up {
			continue
		}
		if !host.marked[p] || a.announced[p] != link.MAC {
			if err != nil {
				continue
			}
			if err = a.send(link, p.addr); err != nil {
				continue
			}
		}
		announced[p] = link.MAC
	}
	a.announced = announced
	return err
}

func (a *announcer) send(link fib.Link, addr netip.Addr) error {
	build := unsolicitedAdvertisement
	if addr.Is4() {
		build = gratuitousARP
	}
	frame, err := build(link.MAC[:], addr.AsSlice())
	if err != nil {
		return err
	}
	const etherTypeOffset = 12
	etherType := binary.NativeEndian.Uint16(frame[etherTypeOffset:]) // stays in network order
	for {
		err := unix.Sendto(a.socket, frame, 0, &unix.SockaddrLinklayer{Ifindex: link.Index, Protocol: etherType})
		if !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

// gratuitousARP is the announcement of RFC 5227 section 2.3.
func gratuitousARP(mac net.HardwareAddr, ip net.IP) ([]byte, error) {
	return serialize(
		&layers.Ethernet{SrcMAC: mac, DstMAC: layers.EthernetBroadcast, EthernetType: layers.EthernetTypeARP},
		&layers.ARP{
			AddrType: layers.LinkTypeEthernet, Protocol: layers.EthernetTypeIPv4, Operation: layers.ARPRequest,
			SourceHwAddress: mac, SourceProtAddress: ip,
			DstHwAddress: make([]byte, len(mac)), DstProtAddress: ip,
		})
}

// unsolicitedAdvertisement is that of RFC 4861 section 7.2.6.
func unsolicitedAdvertisement(mac net.HardwareAddr, ip net.IP) ([]byte, error) {
	const overrideFlag = 0x20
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
			Flags: overrideFlag, TargetAddress: ip,
			Options: layers.ICMPv6Options{{Type: layers.ICMPv6OptTargetAddress, Data: mac}},
		})
}

func serialize(parts ...gopacket.SerializableLayer) ([]byte, error) {
	buffer := gopacket.NewSerializeBuffer()
	err := gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, parts...)
	return buffer.Bytes(), err
}
