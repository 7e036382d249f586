package listener

import (
	"net"
	"net/netip"
	"strings"

	"github.com/pires/go-proxyproto"

	"example.com/fwd/internal/wire/httpmsg"
)

// proxiedPath is the connection that a PROXY header names, as its proxy saw it.
// A proxy that speaks for itself, as in a health check, names none: the path is
// then zero. A header that names something else than IP addresses is not ok.
func proxiedPath(header *proxyproto.Header) (p path, ok bool) {
	if header.Command.IsLocal() {
		return path{}, true
	}
	p = path{local: addressOf(header.DestinationAddr), remote: addressOf(header.SourceAddr)}
	return p, p.remote.IsValid() && p.local.IsValid()
}

// unwrap takes the PROXY header off a datagram from a peer that must send one,
// and notes it in the sender's address. It returns nil for a datagram that has none.
func (e *era) unwrap(datagram []byte, from *net.UDPAddr) []byte {
	const longHeader = 0x80
	if e == nil {
		return nil // the listener is closed before it has served
	}
	if !httpmsg.Within(e.ProxyFrom, addressOf(from).Addr()) {
		return datagram
	}
	header, payload, err := proxyproto.ParseUDPDatagram(datagram)
	if err == nil && len(payload) > 0 {
		if p, ok := proxiedPath(header); ok {
			if payload[0]&longHeader != 0 { // no other packet begins a connection
				annotate(from, p)
			}
			return payload
		}
	}
	e.service().Failed(badProxyHeader)
	return nil
}

// Of a connection's first datagram, quic-go shows only the sender's address, and
// that must be a *net.UDPAddr. So what the header said travels in its zone, after
// the real zone and a space, which no interface has in its name.

func annotate(addr *net.UDPAddr, p path) {
	addr.Zone += " " + p.local.String() + " " + p.remote.String()
}

// annotation reports whether the address is that of a datagram with a header.
func annotation(addr *net.UDPAddr) (p path, found bool) {
	_, note, found := strings.Cut(addr.Zone, " ")
	local, remote, _ := strings.Cut(note, " ")
	p.local, _ = netip.ParseAddrPort(local) // zero if the proxy speaks for itself
	p.remote, _ = netip.ParseAddrPort(remote)
	return p, found
}

// WriteMsgUDP is how quic-go writes.
func (s *sharedSocket) WriteMsgUDP(datagram, control []byte, to *net.UDPAddr) (n, controlLength int, err error) {
	plain := *to
	plain.Zone, _, _ = strings.Cut(to.Zone, " ")
	return s.UDPConn.WriteMsgUDP(datagram, control, &plain)
}
