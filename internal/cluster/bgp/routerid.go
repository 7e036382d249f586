package bgp

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"

	"github.com/cespare/xxhash/v2"
	wire "github.com/osrg/gobgp/v4/pkg/packet/bgp"

	"example.com/fwd/internal/config"
)

// deriveRouterID returns one BGP identifier for all sessions (RFC 6286 section 2.1). It is
// the local address that reaches the first IPv4 router, or else a hash of the one that
// reaches the first IPv6 router. It is invalid while no router can be dialled.
func deriveRouterID(peers []config.BGPPeer, local func(config.BGPPeer) (netip.Addr, error)) (id netip.Addr) {
	for _, peer := range peers {
		switch own, err := local(peer); {
		case err != nil:
		case own.Is4():
			return own
		case !id.IsValid():
			// Any number but 0 is allowed. Older routers want it to look like a unicast address.
			hash := [4]byte(binary.BigEndian.AppendUint32(nil, uint32(xxhash.Sum64(own.AsSlice()))))
			hash[0] = 1 + hash[0]%126
			id = netip.AddrFrom4(hash)
		}
	}
	return id
}

// localAddress returns the source address of a connection to peer, or an error if none is
// possible.
func localAddress(peer config.BGPPeer) (netip.Addr, error) {
	// Connecting a UDP socket sends nothing.
	conn, err := net.DialUDP("udp", &net.UDPAddr{IP: peer.Source.AsSlice()}, &net.UDPAddr{IP: peer.Address.AsSlice(), Port: wire.BGP_PORT})
	if err != nil {
		return netip.Addr{}, fmt.Errorf("%w; check the peer's address and source, and this host's routes", err)
	}
	defer conn.Close()
	return conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap(), nil
}
