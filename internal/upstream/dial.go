package upstream

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"net/netip"

	"example.com/fwd/internal/config"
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

// dial returns the socket, and the connection to use, which may be the same.
func (b *Backend) dial(ctx context.Context, protocol string) (*net.TCPConn, net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, b.options.ConnectTimeout)
	defer cancel()
	socket, err := new(net.Dialer).DialTCP(ctx, "tcp", netip.AddrPort{}, b.options.Address)
	if err != nil || b.options.TLS == nil {
		return socket, socket, err
	}
	settings := b.options.TLS.Clone()
	settings.NextProtos = []string{protocol}
	secured := tls.Client(socket, settings)
	if err = secured.HandshakeContext(ctx); err == nil && protocol == "h2" && secured.ConnectionState().NegotiatedProtocol != protocol {
		err = errors.New("the backend does not offer HTTP/2; set the pool's protocol to http1")
	}
	if err != nil {
		socket.Close()
	}
	return socket, secured, err
}
