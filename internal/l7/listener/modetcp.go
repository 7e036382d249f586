package listener

import (
	"crypto/tls"
	"errors"
	"net"
)

// serveStream gives an open connection of mode tcp to the service, with the bytes that were read ahead.
func (c *clientConn) serveStream() (passedOn bool) {
	var name string
	var unread []byte
	if c.info.TLS != nil {
		name = c.info.TLS.ServerName
	} else if c.PeekName {
		hello := &helloRecorder{Conn: c.Conn}
		name, unread = hello.serverName(), hello.recorded
		if hello.failed {
			if len(unread) > 0 { // a TCP health check sends nothing
				c.service().CountFault(badHandshake)
			}
			return false
		}
	}
	if ahead, ok := c.Conn.(*prefixedConn); ok {
		c.Conn, unread = ahead.Conn, append(unread, ahead.unread...)
	}
	c.BeginTunnel(unread)
	return c.service().ServeStream(&c.ctx, &c.info, name, &c.Stream, c.end)
}

var errPeeked = errors.New("the connection is only looked at")

// helloRecorder lets crypto/tls parse a ClientHello, however that is split into segments and records.
// It keeps what was read, which crypto/tls bounds, and sends nothing.
type helloRecorder struct {
	net.Conn
	recorded []byte
	failed   bool // the client left, or took too long
}

// serverName returns "" if the client names no server, or does not speak TLS.
func (r *helloRecorder) serverName() (name string) {
	_ = tls.Server(r, &tls.Config{GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		name = hello.ServerName
		return nil, errPeeked
	}}).Handshake() // it always fails
	return name
}

func (r *helloRecorder) Read(p []byte) (int, error) {
	const handshakeRecord = 22
	n, err := r.Conn.Read(p)
	r.recorded, r.failed = append(r.recorded, p[:n]...), err != nil
	if n > 0 && r.recorded[0] != handshakeRecord {
		return 0, errPeeked // another protocol's first message may be shorter than a record's header
	}
	return n, err
}

func (*helloRecorder) Write([]byte) (int, error) { return 0, errPeeked }
