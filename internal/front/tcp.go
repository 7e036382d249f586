package front

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"os"
	"time"

	"github.com/pires/go-proxyproto"
	"go.uber.org/zap"

	"example.com/fwd/internal/http1"
	"example.com/fwd/internal/httpmsg"
	"example.com/fwd/internal/rawtcp"
	"example.com/fwd/internal/route"
)

const acceptPause = 100 * time.Millisecond

// TCP serves HTTP/1.1 and HTTP/2.
type TCP struct {
	server
	socket *net.TCPListener
}

// ListenTCP opens the socket. Clients queue until Serve.
func ListenTCP(o Options) (*TCP, error) {
	var socket net.Listener
	var err error
	if o.Inherited != nil {
		socket, err = net.FileListener(o.Inherited)
	} else {
		socket, err = o.listenConfig().Listen(context.Background(), network("tcp", o.Address.Addr()), o.Address.String())
	}
	if err != nil {
		return nil, o.explain("tcp", err)
	}
	l := new(TCP)
	var ok bool
	if l.socket, ok = socket.(*net.TCPListener); !ok {
		socket.Close()
		return nil, o.explain("tcp", errors.New("the inherited socket is of another kind"))
	}
	l.init(o.Address, o.Log)
	return l, nil
}

// Serve implements Listener.
func (l *TCP) Serve(settings *Settings, service Service) {
	if l.update(settings, service) {
		l.running.Go(l.accept)
	}
}

// File implements Listener.
func (l *TCP) File() (*os.File, error) { return duplicate(l.socket, "tcp "+l.address.String()) }

// Stop implements Listener. A successor's copy keeps the socket and its queue alive.
func (l *TCP) Stop(bool) {
	l.socket.Close()
	l.windDown(func() {})
}

func (l *TCP) accept() {
	for failing := false; ; {
		socket, err := l.socket.AcceptTCP()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			if !failing {
				l.log.Error("cannot accept connections; if descriptors ran out, raise the limit or lower max_connections", zap.Error(err))
			}
			failing = true
			time.Sleep(acceptPause)
			continue
		}
		failing = false
		e := l.current.Load()
		if service := e.service(); service.Open() {
			l.running.Go(func() {
				defer service.Closed()
				l.serve(socket, e)
			})
		} else {
			socket.Close()
		}
	}
}

// client is one TCP connection.
type client struct {
	*era
	net.Conn // with TLS, if there is any
	socket   *net.TCPConn
	peer     httpmsg.Peer
	reader   *http1.Reader
}

func (l *TCP) serve(socket *net.TCPConn, e *era) {
	defer l.survive()
	defer socket.Close()
	ctx, cancel := context.WithCancel(l.aborted)
	defer cancel()
	context.AfterFunc(ctx, func() { socket.Close() })

	c := &client{era: e, Conn: rawtcp.New(socket), socket: socket, peer: httpmsg.Peer{
		Remote: addressOf(socket.RemoteAddr()), Local: addressOf(socket.LocalAddr()), ListenPort: l.address.Port(),
	}}
	_ = socket.SetDeadline(time.Now().Add(e.Timeouts.Header)) // the reads report a closed socket
	if !c.readProxyHeader() || !e.service().Admits(c.peer.Remote.Addr()) || !c.handshake() {
		return
	}
	c.reader = http1.NewReader(c.Conn, e.Limits.HeaderSize)
	if c.speaksHTTP2() {
		c.serveHTTP2(l.log)
	} else {
		(&serial{client: c, gone: cancel}).serve(ctx)
	}
}

// readProxyHeader insists on a header from the peers that may send one.
// Guessing would let their clients write it.
func (c *client) readProxyHeader() bool {
	if !route.Within(c.ProxyFrom, c.peer.Remote.Addr()) {
		return true
	}
	buffered := bufio.NewReader(c.socket)
	if _, err := buffered.Peek(1); err != nil {
		return false // a health check
	}
	header, err := proxyproto.Read(buffered)
	if err != nil {
		c.service().Failed(BadProxyHeader)
		return false
	}
	if from, to, ok := header.TCPAddrs(); ok && header.Command.IsProxy() {
		c.peer.Remote, c.peer.Local = addressOf(from), addressOf(to)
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
			c.service().Failed(BadHandshake)
		}
		return false
	}
	c.Conn, c.peer.TLS = secured, new(secured.ConnectionState())
	// A handshake for ACME's challenge is not asked for a client certificate.
	return c.peer.TLS.NegotiatedProtocol != "acme-tls/1"
}

func (c *client) speaksHTTP2() bool {
	if c.peer.TLS != nil {
		return c.peer.TLS.NegotiatedProtocol == "h2"
	}
	// No request is shorter, and the method is reserved for the preface.
	start, _ := c.reader.Peek(4)
	return string(start) == "PRI "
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
