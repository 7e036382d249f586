package l7_test

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/pires/go-proxyproto"
	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"example.com/fwd/internal/lab/loopback"
)

// roamingClient has one HTTP/3 connection, which it can move.
type roamingClient struct {
	client
	conn    *quic.Conn
	proxied bool // its address is only in a PROXY header
	// detour, if set, gets its datagrams in place of the server.
	detour atomic.Pointer[net.UDPAddr]
	server *net.UDPAddr
}

// detouringConn is the socket of a roamingClient.
type detouringConn struct {
	net.PacketConn
	*roamingClient
}

func (c detouringConn) WriteTo(datagram []byte, to net.Addr) (int, error) {
	if detour := c.detour.Load(); detour != nil {
		to = detour
	}
	return c.PacketConn.WriteTo(datagram, to)
}

func (c *roamingClient) transportAt(address string) *quic.Transport {
	var header []byte
	if c.proxied {
		var err error
		header, err = proxyproto.HeaderProxyFromAddrs(2, &net.UDPAddr{IP: net.ParseIP(address), Port: 5000}, c.server).Format()
		check(c.t, err)
		address = "127.0.0.1"
	}
	socket, err := net.ListenPacket("udp4", address+":0")
	check(c.t, err)
	c.t.Cleanup(func() {
		if c.conn != nil {
			_ = c.conn.CloseWithError(0, "") // or fwd's stop would wait for it
		}
		socket.Close()
	})
	return &quic.Transport{Conn: proxyHeaderConn{detouringConn{socket, c}, header}}
}

func (r *fixture) roam(from string, proxied bool, keepAlive time.Duration) *roamingClient {
	c := &roamingClient{client: r.client(1), proxied: proxied, server: net.UDPAddrFromAddrPort(netip.MustParseAddrPort(r.Address))}
	var err error
	c.conn, err = c.transportAt(from).Dial(r.t.Context(), c.server, &tls.Config{RootCAs: r.ca.Roots, NextProtos: []string{http3.NextProtoH3}},
		&quic.Config{HandshakeIdleTimeout: testTimeout, KeepAlivePeriod: keepAlive, DisablePathMTUDiscovery: true})
	check(r.t, err)
	c.Transport = new(http3.Transport).NewClientConn(c.conn)
	return c
}

func (c *roamingClient) moveTo(address string) {
	ctx, cancel := context.WithTimeout(c.t.Context(), testTimeout)
	defer cancel()
	path, err := c.conn.AddPath(c.transportAt(address))
	check(c.t, err)
	check(c.t, path.Probe(ctx))
	check(c.t, path.Switch())
}

func (c *roamingClient) awaitReset() {
	c.t.Helper()
	eventually(c.t, "the connection ends", func() bool { return c.conn.Context().Err() != nil })
	if _, reset := errors.AsType[*quic.StatelessResetError](context.Cause(c.conn.Context())); !reset {
		c.t.Errorf("the connection ended with %v", context.Cause(c.conn.Context()))
	}
}

func echoOrRealIP(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path == "/echo" {
		echo(w, r)
		return
	}
	fmt.Fprint(w, r.Header.Get("X-Real-Ip"))
}

func TestRulesLimitsLogsAndHeadersFollowAMigration(t *testing.T) {
	t.Parallel()
	for name, keys := range map[string]string{"direct": "", "proxied": "accept_proxy_protocol: 127.0.0.1, "} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newFixture(t)
			log := filepath.Join(r.Dir, "access.log")
			keys += r.tlsKeys() + ", access_log: " + log + ", rate_limits: {flows_per_source: 1/h}, deny: "
			r.serve("", keys+"127.0.0.66", server(t, echoOrRealIP))
			awaitRefusal := func(c *roamingClient) {
				t.Helper()
				eventually(t, "it is refused", func() bool { return c.get("/").status == http.StatusForbidden })
			}

			c := r.roam("127.0.0.2", name == "proxied", 0)
			stream := c.openEchoStream()
			c.moveTo("127.0.0.3")
			eventually(t, "the backend is told the new address", func() bool { return c.get("/").body == "127.0.0.3" })
			eventually(t, "the log has it", func() bool {
				text, _ := os.ReadFile(log)
				return strings.Contains(string(text), `"client":"127.0.0.3"`)
			})
			stream.exchange("a")
			r.reconfigure(keys + "[127.0.0.66, 127.0.0.3]")
			expect(t, "whether the open stream is cut", stream.cut(), true)

			c = r.roam("127.0.0.4", name == "proxied", 0)
			stream = c.openEchoStream()
			c.moveTo("127.0.0.66")
			awaitRefusal(c)
			expect(t, "whether the open stream is cut", stream.cut(), true)

			c = r.roam("127.0.0.5", name == "proxied", 0)
			expect(t, "the address", c.get("/").body, "127.0.0.5")
			c.moveTo("127.0.0.2") // which has had its one connection
			awaitRefusal(c)
		})
	}
}

func (r *fixture) http3File(address, http3Keys string) string {
	r.secure = true
	return fmt.Sprintf("services: {web: {listen: %s, mode: http, pool: app, http3: %s, tls: {certificates: %s}}}\npools: {app: {backends: [%s]}}",
		address, http3Keys, r.ca.Issue("127.0.0.1").YAML(), server(r.t, echoOrRealIP))
}

func TestAfterACrashClientsAreReset(t *testing.T) {
	t.Parallel()
	r := newFixture(t)
	r.Write(r.http3File(r.Address, "true")).Start()
	asking, pinging := r.roam("127.0.0.1", false, 0), r.roam("127.0.0.1", false, 50*time.Millisecond)
	for _, c := range []*roamingClient{asking, pinging} {
		expect(t, "the answer", c.get("/").body, "127.0.0.1")
	}
	crashed := r.Process()
	crashed.Signal(syscall.SIGKILL)
	crashed.AwaitExit()
	r.Start()
	expect(t, "the status", asking.get("/").status, 0)
	asking.awaitReset()
	pinging.awaitReset()
}

// answerTo sends a datagram, and returns what comes back within a moment.
func answerTo(t *testing.T, address string, datagram []byte) []byte {
	conn, err := net.Dial("udp4", address)
	check(t, err)
	defer conn.Close()
	_, err = conn.Write(datagram)
	check(t, err)
	answer := make([]byte, 2048)
	_ = conn.SetReadDeadline(time.Now().Add(100 * time.Millisecond))
	n, _ := conn.Read(answer)
	return answer[:n]
}

// unknownID is a short-header packet of a size, whose connection ID no server has issued.
func unknownID(size int) []byte { return slices.Repeat([]byte{0x48, 0xe8}, size)[:size] }

// While the old process has a connection, the new one must not give away its tokens.
func TestNoResetIsSentWhileAnotherProcessLingers(t *testing.T) {
	t.Parallel()
	r := newFixture(t)
	old := r.Write(r.http3File(r.Address, "true")).Start().Process()
	c := r.roam("127.0.0.2", false, 0)
	stream := c.openEchoStream()
	c.moveTo("127.0.0.3")
	eventually(t, "the client has moved", func() bool { return c.get("/").body == "127.0.0.3" })
	_, err := r.Upgrade(t.Context(), "")
	check(t, err)
	expect(t, "the new process's answer", r.client(3).get("/").body, "127.0.0.1")
	expect(t, "the size of the reset", len(answerTo(t, r.Address, unknownID(100))), 0)
	stream.exchange("the migrated connection goes on")
	stream.end()
	check(t, c.conn.CloseWithError(0, ""))
	old.AwaitExit()
	for size, want := range map[int]int{1200: 43, 30: 29, 22: 21} {
		eventually(t, fmt.Sprint("a reset is smaller than ", size), func() bool { return len(answerTo(t, r.Address, unknownID(size))) == want })
	}
	expect(t, "the size of the reset for the smallest reset", len(answerTo(t, r.Address, unknownID(21))), 0)
}

func TestAnUpgradeFailsNoQUICHandshake(t *testing.T) {
	t.Parallel()
	r := newFixture(t)
	r.Write(r.http3File(r.Address, "true")).Start()
	dialing, stop := context.WithCancel(t.Context())
	var clients sync.WaitGroup
	defer clients.Wait()
	defer stop()
	for range 2 {
		clients.Go(func() {
			for dialing.Err() == nil {
				c := r.client(3)
				expect(t, "the answer", c.get("/").body, "127.0.0.1")
				c.Transport.(*http3.Transport).Close()
			}
		})
	}
	for range 3 {
		_, err := r.Upgrade(t.Context(), "")
		check(t, err)
	}
}

// A client's packets reach another listener of its node, and another node that has a key of its own.
func TestAnotherListenerCannotResetAConnection(t *testing.T) {
	t.Parallel()
	r, other, second := newFixture(t), newFixture(t), loopback.FreeAddress(t)
	check(t, r.load(r.http3File("["+r.Address+", "+second+"]", `{server_id: "01", nonce_length: 7, reset_key: `+strings.Repeat("ab", 16)+"}")))
	check(t, other.load(other.http3File(other.Address, "true")))
	for _, address := range []string{second, other.Address} {
		c := r.roam("127.0.0.1", false, 0)
		stream := c.openEchoStream()
		c.detour.Store(net.UDPAddrFromAddrPort(netip.MustParseAddrPort(address)))
		time.AfterFunc(100*time.Millisecond, func() { c.detour.Store(nil) })
		stream.exchange(strings.Repeat("a", 100))
		stream.end()
	}
	err := r.load(r.http3File("["+r.Address+", "+second+"]", `{server_id: "01", nonce_length: 7}`))
	expect(t, "whether a reload may change the key", err != nil && strings.Contains(err.Error(), "use fwd upgrade"), true)
}

func TestFailedQUICHandshakesAreCounted(t *testing.T) {
	t.Parallel()
	r := newFixture(t)
	r.serve("", r.tlsKeys(), server(t, named("a")))
	expect(t, "the answer", r.client(3).get("/").body, "a")
	for i, secure := range []*tls.Config{
		{RootCAs: r.ca.Roots, NextProtos: []string{"hq-interop"}},
		{RootCAs: r.ca.Roots, NextProtos: []string{http3.NextProtoH3}, ServerName: "other.test"},
	} {
		if _, err := quic.DialAddr(t.Context(), r.Address, secure, nil); err == nil {
			t.Fatal("the handshake succeeded")
		}
		eventually(t, "it is counted once", func() bool { return r.faults("tls_handshake") == uint64(i+1) })
	}
}
