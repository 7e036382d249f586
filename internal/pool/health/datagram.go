package health

import (
	"bytes"
	"cmp"
	"fmt"
	"net"
	"strconv"
	"sync"

	"github.com/miekg/dns"
)

const maxDatagram = 1 << 16

var datagrams = sync.Pool{New: func() any { return new([maxDatagram]byte) }}

// datagram returns a request as it is sent.
func (p *Prober) datagram(request []byte) []byte {
	if p.check.ProxyProtocol {
		return append([]byte(localProxyHeader), request...)
	}
	return request
}

// exchange sends one datagram, and passes the first reply to checkReply.
func (p *Prober) exchange(conn net.Conn, request []byte, checkReply func(reply []byte) error) error {
	if _, err := conn.Write(p.datagram(request)); err != nil {
		return connectError(err)
	}
	buffer := datagrams.Get().(*[maxDatagram]byte)
	defer datagrams.Put(buffer)
	n, err := conn.Read(buffer[:])
	if err != nil {
		return connectError(err)
	}
	return checkReply(buffer[:n])
}

func (p *Prober) checkUDP(conn net.Conn) error {
	return p.exchange(conn, p.check.Send, func(reply []byte) error {
		if !bytes.Contains(reply, p.check.Expect) {
			return p.wrongReply(reply)
		}
		return nil
	})
}

func (p *Prober) checkDNS(conn net.Conn) error {
	query := new(dns.Msg).SetQuestion(dns.Fqdn(p.check.Query), dns.StringToType[p.check.QueryType])
	request, err := query.Pack()
	if err != nil {
		return probeError{fmt.Sprintf("health.query is unusable: %v", err), ErrInconclusive}
	}
	return p.exchange(conn, request, func(packed []byte) error {
		var reply dns.Msg
		// A truncated reply may end in the middle of a record.
		if err := reply.Unpack(packed); err != nil && !reply.Truncated || !reply.Response || reply.Id != query.Id {
			return Refusal("reply %s is no DNS answer to the query", quote(string(packed)))
		}
		if reply.Rcode != dns.RcodeSuccess {
			return Refusal("DNS answer %s", cmp.Or(dns.RcodeToString[reply.Rcode], strconv.Itoa(reply.Rcode)))
		}
		return nil
	})
}
