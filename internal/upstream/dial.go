package upstream

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"net/netip"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/rawtcp"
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

// dial returns the socket, its wrapper, and the connection to use: that, or TLS over it.
func (b *Backend) dial(ctx context.Context, protocol string) (*net.TCPConn, *rawtcp.Conn, net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, b.options.ConnectTimeout)
	defer cancel()
	socket, err := new(net.Dialer).DialTCP(ctx, "tcp", netip.AddrPort{}, b.options.Address)
	if err != nil {
		return nil, nil, nil, err
	}
	raw := rawtcp.New(socket)
	if b.options.TLS == nil {
		return socket, raw, raw, nil
	}
	settings := b.options.TLS.Clone()
	settings.NextProtos = []string{protocol}
	secured := tls.Client(raw, settings)
	if err = secured.HandshakeContext(ctx); err == nil && protocol == "h2" && secured.ConnectionState().NegotiatedProtocol != protocol {
		err = errors.New("the backend does not offer HTTP/2; set the pool's protocol to http1")
	}
	if err != nil {
		socket.Close()
	}
	return socket, raw, secured, err
}
