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

	"example.com/fwd/internal/l7/certs"
	"example.com/fwd/internal/wire/http1"
	"example.com/fwd/internal/wire/httpmsg"
)

// linger is how long input is discarded before a close, which would
// otherwise reset the connection and lose the response.
const linger = time.Second

// client is one TCP connection.
type client struct {
	*era
	net.Conn // with TLS, if there is any
	socket   *net.TCPConn
	peer     httpmsg.Peer
	reader   *http1.Reader
}

// readProxyHeader insists on a header from the peers that may send one.
// Guessing would let their clients write it.
func (c *client) readProxyHeader() bool {
	if !httpmsg.Within(c.ProxyFrom, c.peer.Remote.Addr()) {
		return true
	}
	buffered := bufio.NewReader(c.socket)
	if _, err := buffered.Peek(1); err != nil {
		return false // a health check
	}
	header, err := proxyproto.Read(buffered)
	p, ok := path{}, false
	if err == nil {
		p, ok = proxiedPath(header)
	}
	if !ok {
		c.service().Failed(badProxyHeader)
		return false
	}
	if p != (path{}) {
		c.peer.Remote, c.peer.Local = p.remote, p.local
	}
	c.Conn = resume(c.Conn, buffered)
	return true
}

func (c *client) handshake() bool {
	if c.TLS == nil {
		return true
	}
	secured := tls.Server(c.Conn, c.TLS)
	if err := secured.Handshake(); err != nil {
		if wrong, ok := errors.AsType[tls.RecordHeaderError](err); ok && wrong.Conn != nil {
			_, _ = io.WriteString(wrong.Conn, "HTTP/1.1 400 Bad Request\r\nConnection: close\r\n\r\nthis port speaks TLS; use https\n")
		}
		if !errors.Is(err, io.EOF) {
			c.service().Failed(badHandshake)
		}
		return false
	}
	c.Conn, c.peer.TLS = secured, new(secured.ConnectionState())
	// A handshake for ACME's challenge is not asked for a client certificate.
	return c.peer.TLS.NegotiatedProtocol != certs.ChallengeProtocol
}

func (c *client) speaksHTTP2() bool {
	if c.peer.TLS != nil {
		return c.peer.TLS.NegotiatedProtocol == "h2"
	}
	// No request is shorter, and the method is reserved for the preface.
	start, _ := c.reader.Peek(4)
	return string(start) == "PRI "
}

func (c *client) closeGently() {
	_ = c.socket.SetDeadline(time.Now().Add(linger))
	if c.CloseWrite() == nil {
		_, _ = io.Copy(io.Discard, c.socket)
	}
}

// CloseWrite tells the client that nothing more will come.
func (c *client) CloseWrite() error {
	if secured, ok := c.Conn.(*tls.Conn); ok {
		if err := secured.CloseWrite(); err != nil {
			return err
		}
	}
	return c.socket.CloseWrite()
}

// resumed is a connection with the bytes put back that were read ahead.
type resumed struct {
	net.Conn
	ahead []byte
}

func resume(conn net.Conn, buffered *bufio.Reader) *resumed {
	ahead, _ := buffered.Peek(buffered.Buffered())
	return &resumed{conn, bytes.Clone(ahead)}
}

func (r *resumed) Read(p []byte) (int, error) {
	if len(r.ahead) == 0 {
		return r.Conn.Read(p)
	}
	n := copy(p, r.ahead)
	r.ahead = r.ahead[n:]
	return n, nil
}
