package bgp

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"os"

	"github.com/cespare/xxhash/v2"
	wire "github.com/osrg/gobgp/v4/pkg/packet/bgp"

	"example.com/fwd/internal/config"
)

// deriveRouterID returns one BGP identifier for all sessions (RFC 6286 section 2.1). It is
// the local address that reaches the first IPv4 router, or else a hash of the one that
// reaches the first IPv6 router. Many nodes may have the same link-local address, so the host's
// name and the link's MAC stand in for one. It is invalid while no router can be dialled.
func deriveRouterID(peers []config.BGPPeer, local func(ends) (netip.Addr, error)) (id netip.Addr) {
	for _, peer := range peers {
		if peer.Link() != "" {
			if link, err := net.InterfaceByName(peer.Link()); err == nil {
				host, _ := os.Hostname() // the MAC is enough, if the link has one
				id = cmp.Or(id, hashedID(append([]byte(host), link.HardwareAddr...)))
			}
			continue
		}
		switch own, err := local(ends{router: peer.Address, local: peer.Source}); {
		case err != nil:
		case own.Is4():
			return own
		default:
			id = cmp.Or(id, hashedID(own.AsSlice()))
		}
	}
	return id
}

func hashedID(identity []byte) netip.Addr {
	// Any number but 0 is allowed. Older routers want it to look like a unicast address.
	hash := [4]byte(binary.BigEndian.AppendUint32(nil, uint32(xxhash.Sum64(identity))))
	hash[0] = 1 + hash[0]%126
	return netip.AddrFrom4(hash)
}

// localAddress returns the source address of a connection to a router, or an error if none is
// possible.
func localAddress(at ends) (netip.Addr, error) {
	// Connecting a UDP socket sends nothing.
	conn, err := net.DialUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(at.local, 0)), net.UDPAddrFromAddrPort(netip.AddrPortFrom(at.router, wire.BGP_PORT)))
	if err != nil {
		return netip.Addr{}, fmt.Errorf("%w; check the peer's address and source, and this host's routes", err)
	}
	defer conn.Close()
	return conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap(), nil
}
