package l7_test

import (
	"context"
	"crypto/tls"
	"net"
	"testing"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
)

// minMTUConn loses the datagrams that do not fit the smallest IPv6 link.
type minMTUConn struct{ net.PacketConn }

func (p minMTUConn) ReadFrom(buffer []byte) (int, net.Addr, error) {
	const largest = 1280 - 40 - 8
	for {
		if n, from, err := p.PacketConn.ReadFrom(buffer); n <= largest {
			return n, from, err
		}
	}
}

func TestHTTP3WorksAtTheMinimumMTU(t *testing.T) {
	t.Parallel()
	r := newFixture(t)
	c := r.serve("", r.tlsKeys(), server(t, named("a"))).client(3)
	socket, err := net.ListenPacket("udp4", "127.0.0.1:0")
	check(t, err)
	t.Cleanup(func() { socket.Close() })
	transport := c.Transport.(*http3.Transport)
	defer transport.Close()
	transport.Dial = func(ctx context.Context, address string, secure *tls.Config, _ *quic.Config) (*quic.Conn, error) {
		to, err := net.ResolveUDPAddr("udp4", address)
		if err != nil {
			return nil, err
		}
		return quic.Dial(ctx, minMTUConn{socket}, to, secure, &quic.Config{InitialPacketSize: 1200, HandshakeIdleTimeout: testTimeout})
	}
	expect(t, "the response", c.get("/").body, "a")
}
