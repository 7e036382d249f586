package listener

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"time"

	"github.com/pires/go-proxyproto"
	"go.uber.org/zap"

	"example.com/fwd/internal/l7/certs"
	"example.com/fwd/internal/l7/rawtcp"
	"example.com/fwd/internal/sys/concurrent"
	"example.com/fwd/internal/sys/panics"
	"example.com/fwd/internal/wire/httpmsg"
)

// clientConn is a client's TCP connection, whatever it carries.
type clientConn struct {
	*generation
	rawtcp.Stream
	info httpmsg.ConnInfo
	log  *zap.Logger
	ctx  concurrent.Scope // of its HTTP/1.1 requests, or its stream
	// end closes the connection and stops counting it. It may be called more than once.
	end func()
}

// abort fails whatever is using the connection.
func (c *clientConn) abort() {
	c.ctx.Cancel(nil)
	c.Socket.Close()
}

// run calls serve, and then ends the connection unless serve has passed it on.
func (c *clientConn) run(serve func() (passedOn bool)) {
	passedOn := false
	panics.Contain(func() { passedOn = serve() })
	if !passedOn {
		c.end()
	}
}

// open takes a new connection through its PROXY header, access rules and TLS handshake, and
// reports whether to serve it.
func (c *clientConn) open(deadline time.Time, challenges *certs.Challenges) bool {
	_ = c.Socket.SetReadDeadline(deadline) // if the socket is closed, the reads fail
	if !c.readProxyHeader() {
		return false
	}
	if !c.service().AdmitClient(c.info.Remote.Addr()) {
		c.answerChallenge(challenges)
		return false
	}
	return c.handshake()
}

// readProxyHeader reads the PROXY header, and reports whether to go on. Senders in
// ProxyFrom must send one: if it were optional, their clients could forge it.
func (c *clientConn) readProxyHeader() bool {
	if !httpmsg.InNetworks(c.ProxyFrom, c.info.Remote.Addr()) {
		return true
	}
	buffered := bufio.NewReader(c.Socket)
	if _, err := buffered.Peek(1); err != nil {
		return false // closed without data, as by a TCP health check
	}
	header, err := proxyproto.Read(buffered)
	p, ok := addrPair{}, false
	if err == nil {
		p, ok = proxiedAddrs(header)
	}
	if !ok {
		c.service().CountFault(badProxyHeader)
		return false
	}
	if p != (addrPair{}) {
		c.info.Remote, c.info.Local = p.remote, p.local
	}
	unread, _ := buffered.Peek(buffered.Buffered())
	c.Conn = withUnread(c.Conn, unread)
	return true
}

func (c *clientConn) handshake() bool {
	if c.TLS == nil {
		return true
	}
	tlsConn := tls.Server(c.Conn, c.TLS)
	if err := tlsConn.Handshake(); err != nil {
		if notTLS, ok := errors.AsType[tls.RecordHeaderError](err); ok && notTLS.Conn != nil && !c.ModeTCP {
			_, _ = io.WriteString(notTLS.Conn, "HTTP/1.1 400 Bad Request\r\nConnection: close\r\n\r\nthis port speaks TLS; use https\n")
		}
		if !errors.Is(err, io.EOF) {
			c.service().CountFault(badHandshake)
		}
		return false
	}
	c.Conn, c.info.TLS = tlsConn, new(tlsConn.ConnectionState())
	// An ACME challenge skips the client certificate check, so it must not send requests.
	return c.info.TLS.NegotiatedProtocol != certs.ChallengeProtocol
}

// prefixedConn is a connection that first returns bytes which were read ahead from it.
type prefixedConn struct {
	net.Conn
	unread []byte
}

func withUnread(conn net.Conn, unread []byte) net.Conn {
	if len(unread) == 0 {
		return conn
	}
	return &prefixedConn{conn, bytes.Clone(unread)}
}

func (c *prefixedConn) Read(p []byte) (int, error) {
	if len(c.unread) == 0 {
		c.unread = nil
		return c.Conn.Read(p)
	}
	n := copy(p, c.unread)
	c.unread = c.unread[n:]
	return n, nil
}
