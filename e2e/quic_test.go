package e2e

import (
	"bufio"
	"context"
	"crypto/tls"
	"encoding/hex"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/quic-go/quic-go"

	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/pki"
	"example.com/fwd/internal/lab/site"
	"example.com/fwd/internal/wire/quiclb"
)

const (
	quicPort     = 4433
	quicProtocol = "echo"
	quicHost     = "echo.test"
)

// One for each backend, as in the middle of a rotation: plain, single-pass and four-pass.
var quicConfigs = []quiclb.Config{
	{ID: 0, ServerIDLength: 4, NonceLength: 6},
	{ID: 3, ServerIDLength: 4, NonceLength: 12, Key: []byte("sixteen bytes: 1")},
	{ID: 6, ServerIDLength: 4, NonceLength: 5, Key: []byte("sixteen bytes: 2")},
}

// serveQUIC starts a server on each backend, configures their service, and
// returns what a client needs to trust them.
func (r *rig) serveQUIC() *tls.Config {
	ca := pki.New(r.t)
	secure := &tls.Config{
		Certificates: []tls.Certificate{ca.Issue(quicHost).Certificate},
		RootCAs:      ca.Roots, ServerName: quicHost, NextProtos: []string{quicProtocol},
	}

	var backends, configs []site.Keys
	for i, b := range r.Backends {
		c := quicConfigs[i]
		id, err := quiclb.NewServerID([]byte{0, 0xa0, 0, byte(i)})
		r.check(err)
		generator, err := quiclb.NewGenerator(c, id)
		r.check(err)
		address := r.at(b.Addrs, quicPort)
		if !slices.Contains(natModes, r.Mode) {
			address = r.at(r.VIP, quicPort)
		}
		transport := r.quicTransport(b.Host, address)
		transport.ConnectionIDGenerator = generator
		listener, err := transport.Listen(secure.Clone(), nil)
		r.check(err)
		go serveQUICEcho(r.t.Context(), listener, b.Addrs[r.family])

		backends = append(backends, site.Keys{"address": b.Addrs[r.family].String(), "server_id": id.String()})
		configs = append(configs, site.Keys{"config_id": c.ID, "nonce_length": c.NonceLength})
		if c.Key != nil {
			configs[i]["key"] = hex.EncodeToString(c.Key)
		}
	}
	// Round robin sends each new address elsewhere, unless the connection ID is heeded.
	r.pool()["backends"], r.pool()["policy"] = backends, "round_robin"
	r.config.Services["quic"] = r.Service("udp", quicPort, r.family)
	r.config.Services["quic"]["quic"] = configs
	return secure
}

func (r *rig) quicTransport(host *lab.Host, address netip.AddrPort) *quic.Transport {
	socket, err := host.ListenPacket("udp", address.String())
	r.check(err)
	transport := &quic.Transport{Conn: socket}
	r.t.Cleanup(func() {
		transport.Close()
		socket.Close()
	})
	return transport
}

// serveQUICEcho answers each stream with the server's address, its peer's, and an echo.
func serveQUICEcho(ctx context.Context, listener *quic.Listener, self netip.Addr) {
	for conn, err := listener.Accept(ctx); err == nil; conn, err = listener.Accept(ctx) {
		go func() {
			for stream, err := conn.AcceptStream(ctx); err == nil; stream, err = conn.AcceptStream(ctx) {
				request, _ := io.ReadAll(stream) // the client notices what is missing
				fmt.Fprintf(stream, "%s %s\n%s", self, conn.RemoteAddr(), request)
				stream.Close()
			}
		}()
	}
}

// echoQUIC exchanges enough packets for a flow to count as busy.
func (r *rig) echoQUIC(conn *quic.Conn) (server, peer string) {
	r.t.Helper()
	request := strings.Repeat("0123456789", 3000)
	stream, err := conn.OpenStream()
	r.check(err)
	r.check(stream.SetDeadline(time.Now().Add(stallTimeout)))
	_, err = io.WriteString(stream, request)
	r.check(err)
	r.check(stream.Close())
	reader := bufio.NewReader(stream)
	_, err = fmt.Fscanln(reader, &server, &peer)
	r.check(err)
	if echo, err := io.ReadAll(reader); err != nil || string(echo) != request {
		r.t.Fatalf("the echo has %d of %d bytes: %v", len(echo), len(request), err)
	}
	return server, peer
}

func (r *rig) switchPath(conn *quic.Conn, to *quic.Transport) {
	r.t.Helper()
	path, err := conn.AddPath(to)
	r.check(err)
	r.check(path.Probe(r.boundedContext()))
	r.check(path.Switch())
}

// migrate moves a connection to a socket, and expects the same server to see that.
func (r *rig) migrate(conn *quic.Conn, to *quic.Transport) {
	r.t.Helper()
	server, peer := r.echoQUIC(conn)
	r.switchPath(conn, to)
	r.check(lab.Await(r.t.Context(), stallTimeout, func() error {
		if nowServer, nowPeer := r.echoQUIC(conn); nowServer != server || nowPeer == peer {
			return fmt.Errorf("%s served %s, and now %s serves %s", server, peer, nowServer, nowPeer)
		}
		return nil
	}))
}

func TestQUICSurvivesAddressChanges(t *testing.T) {
	eachMode(t, func(t *testing.T, r *rig) {
		secure := r.serveQUIC()
		r.start()
		home := r.Client.Addrs[r.family]
		away := home.Next()
		r.check(r.Client.AddAddress(site.FirstLink, netip.PrefixFrom(away, site.ClientNet[r.family].Bits())))
		socketAt := func(addr netip.Addr) *quic.Transport {
			return r.quicTransport(r.Client.Host, netip.AddrPortFrom(addr, 0))
		}
		dial := func() (*quic.Conn, string) {
			conn, err := socketAt(home).Dial(r.boundedContext(), net.UDPAddrFromAddrPort(r.at(r.VIP, quicPort)),
				secure, &quic.Config{HandshakeIdleTimeout: stallTimeout})
			r.check(err)
			server, _ := r.echoQUIC(conn)
			return conn, server
		}

		conns := map[string]*quic.Conn{}
		for range 4 * len(r.Backends) { // each worker may have its own turn
			conn, server := dial()
			conns[server] = conn
			if len(conns) == len(r.Backends) {
				break
			}
		}
		if len(conns) != len(r.Backends) {
			t.Fatalf("only %d backends got connections", len(conns))
		}
		for _, conn := range conns {
			r.migrate(conn, socketAt(away))
		}

		// A backend that has left the file keeps its connection, and gets no other.
		leaving := r.Backends[0].Addrs[r.family].String()
		r.pool()["backends"] = slices.Delete(r.pool()["backends"].([]site.Keys), 0, 1)
		r.reload()
		r.migrate(conns[leaving], socketAt(home))
		for range r.Backends {
			if _, server := dial(); server == leaving {
				t.Errorf("%s got a new connection while it drained", server)
			}
		}
	})
}

func TestQUICIsTurnedOnAndOffUnderTraffic(t *testing.T) {
	each(t, []site.Mode{site.FullNAT}, site.Options{Backends: 1}, func(_ *testing.T, r *rig) {
		plain, address := r.pool()["backends"], r.Backends[0].Addrs[r.family].String()
		r.start()
		flow := r.open("udp", r.echo())
		stop := r.repeat(func() (err error) {
			for i := 0; i < 20 && err == nil; i++ {
				_, err = flow.Conn.Write([]byte("nobody reads the answer"))
			}
			return err
		})
		for range 10 {
			r.pool()["backends"] = []site.Keys{{"address": address, "server_id": "01"}}
			r.config.Services["udp-echo"]["quic"] = site.Keys{"nonce_length": 4}
			r.reload()
			r.pool()["backends"] = plain
			delete(r.config.Services["udp-echo"], "quic")
			r.reload()
		}
		stop()
		r.expectAlive(r.open("udp", r.echo()))
	})
}
