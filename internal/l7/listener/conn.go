package listener

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"net"

	"github.com/pires/go-proxyproto"

	"example.com/fwd/internal/l7/certs"
	"example.com/fwd/internal/l7/rawtcp"
	"example.com/fwd/internal/wire/http1"
	"example.com/fwd/internal/wire/httpmsg"
)

// clientConn is a client's TCP connection, before or after its HTTP version is known.
type clientConn struct {
	*generation
	net.Conn // socket, or TLS over it
	socket   *net.TCPConn
	info     httpmsg.ConnInfo
	reader   *http1.Reader
}

// readProxyHeader reads the PROXY header, and reports whether to go on. Senders in
// ProxyFrom must send one: if it were optional, their clients could forge it.
func (c *clientConn) readProxyHeader() bool {
	if !httpmsg.InNetworks(c.ProxyFrom, c.info.Remote.Addr()) {
		return true
	}
	buffered := bufio.NewReader(c.socket)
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
	c.Conn = withBuffered(c.Conn, buffered)
	return true
}

func (c *clientConn) handshake() bool {
	if c.TLS == nil {
		return true
	}
	tlsConn := tls.Server(c.Conn, c.TLS)
	if err := tlsConn.Handshake(); err != nil {
		if notTLS, ok := errors.AsType[tls.RecordHeaderError](err); ok && notTLS.Conn != nil {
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

func (c *clientConn) speaksHTTP2() bool {
	if c.info.TLS != nil {
		return c.info.TLS.NegotiatedProtocol == "h2"
	}
	// The HTTP/2 preface starts with the reserved method PRI. No HTTP/1 request is
	// shorter than four bytes, so the peek cannot stall one.
	start, _ := c.reader.Peek(4)
	return string(start) == "PRI "
}

// CloseWrite half-closes the connection.
func (c *clientConn) CloseWrite() error { return rawtcp.CloseWrite(c.Conn, c.socket) }

// prefixedConn is a connection that first returns bytes which were read ahead from it.
type prefixedConn struct {
	net.Conn
	reader io.Reader
}

func withBuffered(conn net.Conn, buffered *bufio.Reader) *prefixedConn {
	prefix, _ := buffered.Peek(buffered.Buffered())
	return &prefixedConn{conn, io.MultiReader(bytes.NewReader(bytes.Clone(prefix)), conn)}
}

func (c *prefixedConn) Read(p []byte) (int, error) { return c.reader.Read(p) }
