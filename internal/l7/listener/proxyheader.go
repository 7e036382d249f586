package listener

import (
	"net"
	"net/netip"
	"strings"

	"github.com/pires/go-proxyproto"

	"example.com/fwd/internal/wire/httpmsg"
)

// proxiedAddrs returns the original addresses in a PROXY header. They are zero for
// the LOCAL command, which a proxy uses for its own traffic, such as health checks.
// ok is false if the addresses are not IP addresses.
func proxiedAddrs(header *proxyproto.Header) (p addrPair, ok bool) {
	if header.Command.IsLocal() {
		return addrPair{}, true
	}
	p = addrPair{local: addressOf(header.DestinationAddr), remote: addressOf(header.SourceAddr)}
	return p, p.remote.IsValid() && p.local.IsValid()
}

// stripProxyHeader returns a datagram's payload. A sender in ProxyFrom must prefix a
// PROXY header, whose addresses are stored in from. Without one the result is nil.
func (gen *generation) stripProxyHeader(datagram []byte, from *net.UDPAddr) []byte {
	if gen == nil {
		return nil // the listener is being closed without ever having served
	}
	if !httpmsg.InNetworks(gen.ProxyFrom, addressOf(from).Addr()) {
		return datagram
	}
	header, payload, err := proxyproto.ParseUDPDatagram(datagram)
	if err == nil && len(payload) > 0 {
		if p, ok := proxiedAddrs(header); ok {
			storeInZone(from, p)
			return payload
		}
	}
	gen.service().CountFault(badProxyHeader)
	return nil
}

// storeInZone appends a PROXY header's addresses to the zone of the sender's address.
// That address is all that quic-go keeps of the datagram that opens a path, and
// it must be a *net.UDPAddr. The separator is a space, which no interface name contains.
func storeInZone(addr *net.UDPAddr, p addrPair) {
	var room [128]byte // so that a datagram costs one allocation
	zone := append(append(room[:0], addr.Zone...), ' ')
	addr.Zone = string(p.remote.AppendTo(append(p.local.AppendTo(zone), ' ')))
}

// loadFromZone returns what storeInZone stored, and whether it stored anything.
func loadFromZone(addr *net.UDPAddr) (p addrPair, found bool) {
	_, note, found := strings.Cut(addr.Zone, " ")
	local, remote, _ := strings.Cut(note, " ")
	p.local, _ = netip.ParseAddrPort(local) // zero for the LOCAL command
	p.remote, _ = netip.ParseAddrPort(remote)
	return p, found
}

// WriteMsgUDP is called by quic-go. It removes what storeInZone added to the address.
func (s *udpSocket) WriteMsgUDP(datagram, control []byte, to *net.UDPAddr) (n, controlLength int, err error) {
	plain := *to
	plain.Zone, _, _ = strings.Cut(to.Zone, " ")
	return s.UDPConn.WriteMsgUDP(datagram, control, &plain)
}
