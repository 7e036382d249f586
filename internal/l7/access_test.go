package l7_test

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/pires/go-proxyproto"
	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"example.com/fwd/internal/lab/loopback"
)

// Two sockets change names and rules at random. Each refuses a client of its own
// in every configuration, and admits the other's.
func TestADeniedClientGetsNothingThroughRandomReloads(t *testing.T) {
	t.Parallel()
	r := newFixture(t)
	addresses, denied := []string{r.Address, loopback.FreeAddress(t)}, []string{"192.0.2.1", "192.0.2.2"}
	random, secure := rand.New(rand.NewPCG(1, 1)), r.tlsKeys()
	draw := func() string {
		var services []string
		for i, name := range random.Perm(3)[:2] {
			rules := []string{"deny: " + denied[i], "allow: " + denied[1-i], "allow: 192.0.2.0/24, deny: " + denied[i]}[random.IntN(3)]
			services = append(services, fmt.Sprintf(`s%d: {listen: %q, mode: http, %s, trusted_proxies: 127.0.0.1, %s, routes: [{respond: {body: page}}]}`,
				name, addresses[i], secure, rules))
		}
		return "services: {" + strings.Join(services, ", ") + "}"
	}
	r.secure = true
	check(t, r.load(draw()))
	var clients []client
	for version := 1; version <= 3; version++ {
		clients = append(clients, r.client(version))
	}
	try := func() {
		for _, c := range clients {
			for i, address := range addresses {
				c.base = "https://" + address
				// A service with a new name closes its old connections, which fails a request now and then.
				if got := c.get("/", "X-Forwarded-For", denied[i]); got.status != http.StatusForbidden && got.status != 0 {
					t.Errorf("the denied client got %d %s", got.status, got.body)
				}
				if got := c.get("/", "X-Forwarded-For", denied[1-i]); got.status == http.StatusForbidden {
					t.Error("the allowed client was refused")
				}
			}
		}
	}
	reloading, done := context.WithCancel(t.Context())
	var trying sync.WaitGroup
	trying.Go(func() {
		for reloading.Err() == nil {
			try()
		}
	})
	for n := 0; n < 20 && !t.Failed(); n++ {
		check(t, r.load(draw()))
		try()
	}
	done()
	trying.Wait()
	for _, c := range clients {
		eventually(t, "the allowed client gets the page", func() bool { return c.get("/", "X-Forwarded-For", denied[1]).body == "page" })
	}
}

func TestAnOpenStreamObeysTheRulesOfItsRenamedService(t *testing.T) {
	t.Parallel()
	r := newFixture(t)
	backend, elsewhere := server(t, echo), loopback.FreeAddress(t)
	file := func(name, keys string) string {
		return fmt.Sprintf("pools: {app: {backends: [%s]}}\nservices: {%s: {listen: %q, mode: http, pool: app, %s}}", backend, name, r.Address, keys)
	}
	check(t, r.load(file("web", "")))
	stream := r.client(2).openEchoStream()
	check(t, r.load(file("site", "deny: 192.0.2.1")))
	stream.exchange("a")
	check(t, r.load(file("shop", "deny: 127.0.0.1")))
	check(t, r.load(strings.Replace(file("shop", ""), r.Address, elsewhere, 1)))
	fmt.Fprint(stream.to, "b")
	if echoed, err := io.ReadAll(io.LimitReader(stream.from, 1)); len(echoed) > 0 || err == nil {
		t.Errorf("a denied stream gave %q, %v", echoed, err)
	}
}

// proxyHeaderConn puts a header before each datagram, as a packet node does.
type proxyHeaderConn struct {
	net.PacketConn
	header []byte
}

func (p proxyHeaderConn) WriteTo(datagram []byte, to net.Addr) (int, error) {
	_, err := p.PacketConn.WriteTo(slices.Concat(p.header, datagram), to)
	return len(datagram), err
}

// proxiedClient speaks HTTP/3 in the name of an address, or without a header for "".
func (r *fixture) proxiedClient(from string) client {
	socket, err := net.ListenPacket("udp4", "127.0.0.1:0")
	check(r.t, err)
	r.t.Cleanup(func() { socket.Close() })
	conn := proxyHeaderConn{PacketConn: socket}
	if from != "" {
		conn.header, err = proxyproto.HeaderProxyFromAddrs(2, &net.UDPAddr{IP: net.ParseIP(from), Port: 5000}, &net.UDPAddr{IP: net.ParseIP("192.0.2.100"), Port: 443}).Format()
		check(r.t, err)
	}
	c := r.client(3)
	c.Transport.(*http3.Transport).Dial = func(ctx context.Context, address string, secure *tls.Config, _ *quic.Config) (*quic.Conn, error) {
		// The largest datagrams that quic-go takes must still fit beside the header.
		return quic.Dial(ctx, conn, net.UDPAddrFromAddrPort(netip.MustParseAddrPort(address)), secure, &quic.Config{InitialPacketSize: 1452, HandshakeIdleTimeout: testTimeout})
	}
	return c
}

func TestHTTP3UsesThePROXYHeader(t *testing.T) {
	t.Parallel()
	r := newFixture(t)
	r.serve("", r.tlsKeys()+", accept_proxy_protocol: 127.0.0.1, deny: 192.0.2.66", server(t, mirror))
	h := r.proxiedClient("192.0.2.7").get("/").mirrored(t).Header
	expect(t, "the client and port", h.Get("X-Real-Ip")+" "+h.Get("X-Forwarded-Port"), "192.0.2.7 443")
	expect(t, "the status for a denied client", r.proxiedClient("192.0.2.66").get("/").status, 0)
	expect(t, "the refusals", r.faults("connection_refused") > 0, true)

	ctx, giveUp := context.WithCancel(t.Context())
	bare, answer := r.proxiedClient(""), make(chan result, 1)
	go func() { answer <- bare.send(bare.request(http.MethodGet, "/", nil).WithContext(ctx)) }()
	eventually(t, "datagrams without a header are counted", func() bool { return r.faults("bad_proxy_header") > 0 })
	giveUp()
	expect(t, "the status without a header", (<-answer).status, 0)
}

// A change of TLS leaves open connections with the old routes until they close.
func TestOldRoutesKeepTheirRules(t *testing.T) {
	t.Parallel()
	r := newFixture(t).serve("", "trusted_proxies: 127.0.0.1, deny: 192.0.2.1", server(t, named("private")))
	const get = "GET / HTTP/1.1\r\nHost: a\r\nX-Forwarded-For: 192.0.2.1\r\n\r\n"
	w := r.dial(get)
	expect(t, "the status", w.response().status, http.StatusForbidden)
	r.reconfigure(r.tlsKeys())
	expect(t, "whether the old service answers a client that it denies", w.send(get).response().body == "private", false)
}

func TestAnUploadEndsWhenItsClientIsDenied(t *testing.T) {
	t.Parallel()
	pieces := make(chan string, 2)
	r := newFixture(t).serve("", "", server(t, func(_ http.ResponseWriter, req *http.Request) {
		first, _ := io.ReadAll(io.LimitReader(req.Body, 1))
		pieces <- string(first)
		rest, _ := io.ReadAll(req.Body)
		pieces <- string(rest)
	}))
	w := r.dial("POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n")
	expect(t, "the first piece", <-pieces, "a")
	r.reconfigure("deny: 127.0.0.1")
	w.send("1\r\nb\r\n0\r\n\r\n")
	expect(t, "the rest", <-pieces, "")
}

func TestLimitsHoldAcrossAReload(t *testing.T) {
	t.Parallel()
	const limits, get = "rate_limits: {flows_per_source: 2/h, requests_per_source: 1/h}", "GET / HTTP/1.0\r\n\r\n"
	r := newFixture(t).serve("", limits, server(t, named("a")))
	for i, want := range []int{http.StatusOK, http.StatusTooManyRequests, 0} {
		expect(t, fmt.Sprint("the status on connection ", i), r.dial(get).response().status, want)
		r.reconfigure(limits)
	}
}
