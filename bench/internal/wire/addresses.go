// Package wire defines the benchmark's traffic: its addresses (addresses.go) and
// kinds (traffic.go), the frames that clients send (frame.go), and the XDP
// reflector that checks what comes back and sends it again (reflector.go, wire.c).
package wire

import (
	"encoding/binary"
	"net"
	"net/netip"

	"example.com/fwd/internal/wire/packet"
)

// The numbers of the network. wire.c has the same.
const (
	Backends    = 100
	FirstPort   = 1024
	ServicePort = 5000
	BackendPort = 5001
	GUEPort     = 6080
	clientBits  = 22
)

// The addresses of the network. All but the VIP and the clients are on-link.
var (
	Subnet   = netip.MustParsePrefix("10.0.0.0/16")
	Clients  = netip.PrefixFrom(Client(0), 32-clientBits)
	Far      = netip.MustParseAddr("10.0.0.1")
	Balancer = netip.MustParseAddr("10.0.0.2")
	VIP      = netip.MustParseAddr("192.0.2.10")

	FarMAC      = net.HardwareAddr{2, 0, 0, 0, 0, 1}
	BalancerMAC = net.HardwareAddr{2, 0, 0, 0, 0, 2}

	ipv6Prefix = [12]byte{0x20, 0x01, 0x0d, 0xb8, 0, 0x0b}
)

// Backend is the address of a backend, counted from 0.
func Backend(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 1, byte(n + 1)}) }

// BackendMAC is the MAC of a backend. Each has its own, so that the reflector
// can check a frame's MAC against its address.
func BackendMAC(n int) net.HardwareAddr { return net.HardwareAddr{2, 0, 0, 0, 1, byte(n + 1)} }

// SNAT is a source address for fullnat, counted from 0.
func SNAT(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 2, byte(n + 1)}) }

// Client is the source address of a flow.
func Client(flow uint32) netip.Addr {
	var addr [4]byte
	binary.BigEndian.PutUint32(addr[:], clientOf(flow))
	return netip.AddrFrom4(addr)
}

var vip = packet.AddrFrom(VIP)

func clientOf(flow uint32) uint32 { return 100<<24 | 64<<16 | flow&(1<<clientBits-1) }

func portOf(flow uint32) uint16 { return FirstPort + uint16(flow>>clientBits) }
