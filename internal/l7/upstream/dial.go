package upstream

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"net/netip"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l7/rawtcp"
	"example.com/fwd/internal/wire/httpmsg"
)

// TLSConfig prepares a pool's settings. Each backend takes a clone, with its
// own ServerName unless the pool sets one.
func TLSConfig(settings *config.ClientTLS) (*tls.Config, error) {
	c := &tls.Config{ServerName: settings.SNI, InsecureSkipVerify: settings.SkipVerify, MinVersion: tls.VersionTLS12}
	if len(settings.CA) > 0 {
		c.RootCAs = x509.NewCertPool()
		c.RootCAs.AppendCertsFromPEM(settings.CA)
	}
	if len(settings.Cert) > 0 {
		pair, err := tls.X509KeyPair(settings.Cert, settings.Key)
		if err != nil {
			return nil, err
		}
		c.Certificates = []tls.Certificate{pair}
	}
	return c, nil
}

// wire is a connection to a backend.
type wire struct {
	net.Conn // raw, or TLS over it
	raw      *rawtcp.Conn
	socket   *net.TCPConn
}

func (w *wire) secured() bool { return w.Conn != net.Conn(w.raw) }

func (b *Backend) dial(ctx context.Context, protocol string) (wire, error) {
	ctx, cancel := context.WithTimeout(ctx, b.options.ConnectTimeout)
	defer cancel()
	socket, err := new(net.Dialer).DialTCP(ctx, "tcp", netip.AddrPort{}, b.options.Address)
	if err != nil {
		return wire{}, err
	}
	raw := rawtcp.New(socket)
	if b.options.TLS == nil {
		return wire{raw, raw, socket}, nil
	}
	settings := b.options.TLS.Clone()
	settings.NextProtos = []string{protocol}
	secured := tls.Client(underTLS{raw}, settings)
	if err = secured.HandshakeContext(ctx); err == nil && protocol == "h2" && secured.ConnectionState().NegotiatedProtocol != protocol {
		err = errors.New("the backend does not offer HTTP/2; set the pool's protocol to http1")
	}
	if err != nil {
		socket.Close()
		return wire{}, err
	}
	return wire{secured, raw, socket}, nil
}

var errNoAlert = errors.New("the backend closed the connection without TLS's closure alert")

// underTLS keeps crypto/tls from taking a bare FIN for the closure alert, which
// alone completes a body that has no framing (RFC 9112, section 9.8).
type underTLS struct {
	net.Conn
}

func (c underTLS) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if httpmsg.Ended(err) {
		err = errNoAlert
	}
	return n, err
}
