package upstream

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"syscall"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l7/rawtcp"
	"example.com/fwd/internal/sys/descriptors"
	"example.com/fwd/internal/wire/httpmsg"
)

// TLSConfig builds a pool's TLS configuration. Each backend uses a clone, with its
// own ServerName unless the pool sets one.
func TLSConfig(settings *config.ClientTLS) (*tls.Config, error) {
	c := &tls.Config{ServerName: settings.SNI, InsecureSkipVerify: settings.SkipVerify, MinVersion: tls.VersionTLS12, RootCAs: config.CertPool(settings.CA)}
	if len(settings.Cert) > 0 {
		pair, err := tls.X509KeyPair(settings.Cert, settings.Key)
		if err != nil {
			return nil, err
		}
		c.Certificates = []tls.Certificate{pair}
	}
	return c, nil
}

// transportConn is a connection to a backend.
type transportConn struct {
	net.Conn // raw, or TLS over it
	raw      *rawtcp.Conn
}

func (c *transportConn) isTLS() bool { return c.Conn != net.Conn(c.raw) }

// dialer's sockets are reset when they are closed, until their user says otherwise. Each
// that a cancelled request closed in the ordinary way would hold a port in TIME_WAIT.
var dialer = net.Dialer{Control: func(_, _ string, raw syscall.RawConn) error {
	if !descriptors.ForBackend(raw) {
		return syscall.EMFILE
	}
	return raw.Control(func(fd uintptr) {
		_ = syscall.SetsockoptLinger(int(fd), syscall.SOL_SOCKET, syscall.SO_LINGER, &syscall.Linger{Onoff: 1})
	})
}}

func (p *ConnPool) dial(ctx context.Context, protocol string) (transportConn, error) {
	conn, err := p.options.dial(ctx, dialer, nil, protocol)
	if err == nil {
		_ = conn.raw.SetLinger(-1) // it fails only if the socket has been closed
	}
	return conn, err
}

// DialStream connects one end of a tunnel. It sends the preface before any TLS handshake, and offers
// the protocol in that unless it is empty.
func (o *Options) DialStream(ctx context.Context, preface []byte, protocol string) (*rawtcp.Stream, error) {
	quick := net.Dialer{KeepAlive: -1, Control: func(network, address string, raw syscall.RawConn) error {
		if err := dialer.Control(network, address, raw); err != nil {
			return err
		}
		return raw.Control(func(fd uintptr) { rawtcp.BeginConnect(fd, o.Address) })
	}}
	conn, err := o.dial(ctx, quick, preface, protocol)
	if err != nil {
		return nil, err
	}
	conn.raw.ProbeWhenIdle = true
	return &rawtcp.Stream{Conn: conn.Conn, Socket: conn.raw}, nil
}

func (o *Options) dial(ctx context.Context, dialer net.Dialer, preface []byte, protocol string) (transportConn, error) {
	ctx, cancel := context.WithTimeout(ctx, o.ConnectTimeout)
	defer cancel()
	// DialTCP would bind first, which takes the port from the connections to all other backends too.
	socket, err := dialer.DialContext(ctx, "tcp", o.Address.String())
	if err != nil {
		return transportConn{}, err
	}
	raw := rawtcp.New(socket.(*net.TCPConn))
	if _, err := raw.Write(preface); err != nil { // a new socket has room, so this never waits
		socket.Close()
		return transportConn{}, err
	}
	if o.TLS == nil {
		return transportConn{raw, raw}, nil
	}
	settings := o.TLS.Clone()
	if protocol != "" {
		settings.NextProtos = []string{protocol}
	}
	var inner net.Conn = raw
	if o.RequireCloseNotify {
		inner = noEOFConn{raw}
	}
	tlsConn := tls.Client(inner, settings)
	err = tlsConn.HandshakeContext(ctx)
	if err == nil && o.HTTP2 && protocol == "h2" && tlsConn.ConnectionState().NegotiatedProtocol != protocol {
		err = errors.New("the backend does not offer HTTP/2; set the pool's protocol to http1")
	}
	if err != nil {
		socket.Close()
		return transportConn{}, err
	}
	return transportConn{tlsConn, raw}, nil
}

var errNoCloseNotify = errors.New("the backend closed the connection without TLS's closure alert; if it always does, set http.tls.require_close_notify: false")

// noEOFConn turns EOF into an error, so that crypto/tls cannot mistake a bare FIN for
// close_notify. Only close_notify completes a body that has no framing (RFC 9112, section 9.8).
type noEOFConn struct {
	net.Conn
}

func (c noEOFConn) Read(buf []byte) (int, error) {
	n, err := c.Conn.Read(buf)
	if httpmsg.IsEOF(err) {
		err = errNoCloseNotify
	}
	return n, err
}
