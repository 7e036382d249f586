package listener

import (
	"net"
	"net/netip"
	"sync"

	"github.com/quic-go/quic-go"
)

// quicPeer follows a client from address to address. quic-go changes a connection's
// remote address only once it has validated the new path.
type quicPeer struct {
	conn *quic.Conn
	gen  *generation

	mu       sync.Mutex // guards the fields below
	sender   net.Addr   // the remote address that client was taken from
	client   netip.Addr
	admitted netip.Addr // the latest address that the service has admitted
}

// current is httpmsg.ConnInfo's Migrated. Each new address is admitted like a new connection.
func (p *quicPeer) current() (client netip.Addr, admitted bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if sender := p.conn.RemoteAddr(); sender != p.sender {
		addresses, _ := originalAddrs(p.conn.LocalAddr(), sender)
		p.sender, p.client = sender, addresses.remote.Addr()
	}
	if p.client != p.admitted && p.gen.service().AdmitClient(p.client) {
		p.admitted = p.client
	}
	return p.client, p.client == p.admitted
}

// originalAddrs returns the addresses of a datagram's PROXY header, or else its own.
func originalAddrs(local, sender net.Addr) (p addrPair, hadHeader bool) {
	p, hadHeader = loadFromZone(sender.(*net.UDPAddr))
	if p == (addrPair{}) {
		p = addrPair{addressOf(local), addressOf(sender)}
	}
	return p, hadHeader
}
