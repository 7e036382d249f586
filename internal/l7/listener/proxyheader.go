package listener

import (
	"net"
	"net/netip"
	"strings"

	"github.com/pires/go-proxyproto"

	"example.com/fwd/internal/wire/httpmsg"
)

// proxiedAddrs is the connection that a PROXY header names, as its proxy saw it.
// A proxy that speaks for itself, as in a health check, names none: the path is
// then zero. A header that names something else than IP addresses is not ok.
func proxiedAddrs(header *proxyproto.Header) (p addrPair, ok bool) {
	if header.Command.IsLocal() {
		return addrPair{}, true
	}
	p = addrPair{local: addressOf(header.DestinationAddr), remote: addressOf(header.SourceAddr)}
	return p, p.remote.IsValid() && p.local.IsValid()
}

// stripProxyHeader takes the PROXY header off a datagram from a peer that must send one,
// and notes it in the sender's address. It returns nil for a datagram that has none.
func (gen *generation) stripProxyHeader(datagram []byte, from *net.UDPAddr) []byte {
	const longHeader = 0x80
	if gen == nil {
		return nil // the listener is closed before it has served
	}
	if !httpmsg.InNetworks(gen.ProxyFrom, addressOf(from).Addr()) {
		return datagram
	}
	header, payload, err := proxyproto.ParseUDPDatagram(datagram)
	if err == nil && len(payload) > 0 {
		if p, ok := proxiedAddrs(header); ok {
			if payload[0]&longHeader != 0 { // no other packet begins a connection
				storeInZone(from, p)
			}
			return payload
		}
	}
	gen.service().CountFault(badProxyHeader)
	return nil
}

// Of a connection's first datagram, quic-go shows only the sender's address, and
// that must be a *net.UDPAddr. So what the header said travels in its zone, after
// the real zone and a space, which no interface has in its name.

func storeInZone(addr *net.UDPAddr, p addrPair) {
	addr.Zone += " " + p.local.String() + " " + p.remote.String()
}

// loadFromZone reports whether the address is that of a datagram with a header.
func loadFromZone(addr *net.UDPAddr) (p addrPair, found bool) {
	_, note, found := strings.Cut(addr.Zone, " ")
	local, remote, _ := strings.Cut(note, " ")
	p.local, _ = netip.ParseAddrPort(local) // zero if the proxy speaks for itself
	p.remote, _ = netip.ParseAddrPort(remote)
	return p, found
}

// WriteMsgUDP is how quic-go writes.
func (s *udpSocket) WriteMsgUDP(datagram, control []byte, to *net.UDPAddr) (n, controlLength int, err error) {
	plain := *to
	plain.Zone, _, _ = strings.Cut(to.Zone, " ")
	return s.UDPConn.WriteMsgUDP(datagram, control, &plain)
}
