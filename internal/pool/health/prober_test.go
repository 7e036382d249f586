package health

import (
	"context"
	"crypto/tls"
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"regexp"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	grpchealth "google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"

	"example.com/fwd/internal/config"
)

type probeCase struct {
	name    string
	check   config.Health
	addr    net.Addr
	host    string
	outcome Outcome
	reason  string
}

func runCases(t *testing.T, cases []probeCase) {
	t.Helper()
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			timeout := 10 * time.Second
			if strings.Contains(c.reason, "timed out") || c.outcome == Silent {
				timeout = 300 * time.Millisecond
			}
			if c.check.ExpectStatus == nil {
				c.check.ExpectStatus = []config.StatusRange{{First: 200, Last: 299}}
			}
			got := Run(t.Context(), timeout, NewProber(&c.check).For(netip.MustParseAddrPort(c.addr.String()), c.host))
			if got.Outcome != c.outcome || !strings.Contains(got.Reason, c.reason) {
				t.Errorf("outcome %d, %q; want %d, %q", got.Outcome, got.Reason, c.outcome, c.reason)
			}
			if len(got.Reason) > 1000 || strings.ContainsAny(got.Reason, "\x1b\r\n") {
				t.Errorf("reason is unfit for a terminal: %q", got.Reason)
			}
		})
	}
}

func listenTCP(t *testing.T) net.Listener {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	return listener
}

func listenUDP(t *testing.T) net.PacketConn {
	t.Helper()
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	return conn
}

// fullListener has no room in its accept queue, so the kernel drops SYNs to it.
func fullListener(t *testing.T) net.Addr {
	t.Helper()
	listener := listenTCP(t)
	raw, err := listener.(*net.TCPListener).SyscallConn()
	if err != nil {
		t.Fatal(err)
	}
	if err := raw.Control(func(fd uintptr) { _ = syscall.Listen(int(fd), 0) }); err != nil {
		t.Fatal(err)
	}
	conn, err := net.Dial("tcp", listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	return listener.Addr()
}

func TestTCP(t *testing.T) {
	open, full, closed := listenTCP(t), fullListener(t), listenTCP(t)
	closed.Close()
	check := config.Health{Type: config.HealthTCP}
	runCases(t, []probeCase{
		{name: "listening", check: check, addr: open.Addr()},
		{name: "closed", check: check, addr: closed.Addr(), outcome: Answered, reason: "connection refused"},
		{name: "SYN dropped", check: check, addr: full, outcome: Silent, reason: "no answer within 300ms"},
	})
}

func testSite() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("/echo", func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, "host=%s query=%s", r.Host, r.URL.RawQuery)
		if r.TLS != nil {
			fmt.Fprintf(w, " sni=%s", r.TLS.ServerName)
		}
	})
	mux.Handle("/moved", http.RedirectHandler("/echo", http.StatusFound))
	mux.HandleFunc("/hints", func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusEarlyHints) })
	mux.HandleFunc("/hang", func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
	mux.HandleFunc("/endless", func(w http.ResponseWriter, _ *http.Request) {
		for err := error(nil); err == nil; {
			_, err = io.WriteString(w, strings.Repeat("\x1b[2J\n", 1000))
		}
	})
	mux.HandleFunc("/headers", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Long", strings.Repeat("x", 2*maxResponse))
	})
	mux.HandleFunc("/garbage", func(w http.ResponseWriter, _ *http.Request) {
		if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
			fmt.Fprint(conn, strings.Repeat("\x1b", 5000), "\r\n")
			conn.Close()
		}
	})
	return mux
}

func get(path, body string) config.Health {
	check := config.Health{Type: config.HealthHTTP, Path: path}
	if body != "" {
		check.ExpectBody = regexp.MustCompile(body)
	}
	return check
}

func TestHTTP(t *testing.T) {
	server := httptest.NewServer(testSite())
	defer server.Close()
	addr := server.Listener.Addr()
	withHost, allowMove := get("/echo", "host=www.example.com "), get("/moved", "")
	withHost.Host = "www.example.com"
	allowMove.ExpectStatus = []config.StatusRange{{First: 200, Last: 200}, {First: 300, Last: 302}}
	runCases(t, []probeCase{
		{name: "address as host", check: get("/echo?a=%20b", "host="+addr.String()+" query=a=%20b$"), addr: addr},
		{name: "name as host", check: get("/echo", "host=app.test "), addr: addr, host: "app.test."},
		{name: "configured host", check: withHost, addr: addr, host: "app.test"},
		{name: "status", check: get("/absent", ""), addr: addr, outcome: Answered, reason: "status 404, expected 200-299"},
		{name: "redirect not followed", check: get("/moved", ""), addr: addr, outcome: Answered, reason: "status 302"},
		{name: "redirect expected", check: allowMove, addr: addr},
		{name: "interim response", check: get("/hints", ""), addr: addr},
		{name: "hang", check: get("/hang", ""), addr: addr, outcome: Answered, reason: "connected, but timed out in the response"},
		{name: "endless body unread", check: get("/endless", ""), addr: addr},
		{name: "endless body", check: get("/endless", "ready"), addr: addr, outcome: Answered, reason: `... does not match "ready"`},
		{name: "huge headers", check: get("/headers", ""), addr: addr, outcome: Answered, reason: "response"},
		{name: "not HTTP", check: get("/garbage", ""), addr: addr, outcome: Answered, reason: "malformed"},
	})
}

func TestEachProbeHasItsOwnConnection(t *testing.T) {
	var connections atomic.Int32
	server := httptest.NewUnstartedServer(testSite())
	server.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			connections.Add(1)
		}
	}
	server.Start()
	defer server.Close()
	check := get("/echo", "host")
	check.ExpectStatus = []config.StatusRange{{First: 200, Last: 200}}
	probe := NewProber(&check).For(netip.MustParseAddrPort(server.Listener.Addr().String()), "")
	for range 3 {
		if err := probe(t.Context()); err != nil {
			t.Fatal(err)
		}
	}
	if n := connections.Load(); n != 3 {
		t.Errorf("3 probes made %d connections", n)
	}
}

// secureSite has a certificate for example.com and 127.0.0.1.
func secureSite(t *testing.T) (server *httptest.Server, ca []byte) {
	server = httptest.NewUnstartedServer(testSite())
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	t.Cleanup(server.Close)
	return server, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})
}

func TestHTTPS(t *testing.T) {
	server, ca := secureSite(t)
	addr := server.Listener.Addr()
	check := func(body string, settings config.Health) config.Health {
		settings.Type, settings.Path, settings.ExpectBody = config.HealthHTTPS, "/echo", regexp.MustCompile(body)
		return settings
	}
	runCases(t, []probeCase{
		{name: "by address", check: check("sni=$", config.Health{CA: ca}), addr: addr},
		{name: "by backend name", check: check("sni=example.com", config.Health{CA: ca}), addr: addr, host: "example.com"},
		{name: "by host", check: check("sni=example.com", config.Health{CA: ca, Host: "example.com:8443"}), addr: addr},
		{name: "by SNI", check: check("host=a.test .*sni=example.com", config.Health{CA: ca, Host: "a.test", SNI: "example.com"}), addr: addr},
		{name: "wrong name", check: check("", config.Health{CA: ca, SNI: "b.test"}), addr: addr, outcome: Answered, reason: "not b.test"},
		{name: "unknown CA", check: check("", config.Health{}), addr: addr, outcome: Answered, reason: "unknown authority"},
		{name: "unverified", check: check("", config.Health{SkipVerify: true}), addr: addr},
		{name: "mute", check: check("", config.Health{}), addr: listenTCP(t).Addr(), outcome: Answered, reason: "timed out in the TLS handshake"},
	})
}

func TestGRPC(t *testing.T) {
	serve := func(options ...grpc.ServerOption) net.Addr {
		server, states, listener := grpc.NewServer(options...), grpchealth.NewServer(), listenTCP(t)
		states.SetServingStatus("sick", healthpb.HealthCheckResponse_NOT_SERVING)
		healthpb.RegisterHealthServer(server, states)
		go func() { _ = server.Serve(listener) }()
		t.Cleanup(server.Stop)
		return listener.Addr()
	}
	site, ca := secureSite(t)
	plain, secure := serve(), serve(grpc.Creds(credentials.NewTLS(&tls.Config{Certificates: site.TLS.Certificates})))
	check := func(settings config.Health) config.Health {
		settings.Type = config.HealthGRPC
		return settings
	}
	runCases(t, []probeCase{
		{name: "serving", check: check(config.Health{}), addr: plain, host: "app.test"},
		{name: "not serving", check: check(config.Health{Service: "sick"}), addr: plain, outcome: Answered, reason: "NOT_SERVING"},
		{name: "unknown service", check: check(config.Health{Service: "absent"}), addr: plain, outcome: Answered, reason: "NotFound"},
		{name: "TLS by address", check: check(config.Health{TLS: true, CA: ca}), addr: secure},
		{name: "TLS by SNI", check: check(config.Health{TLS: true, CA: ca, SNI: "example.com"}), addr: secure},
		{name: "TLS wrong name", check: check(config.Health{TLS: true, CA: ca, SNI: "b.test"}), addr: secure, outcome: Answered, reason: "x509"},
		{name: "mute", check: check(config.Health{}), addr: listenTCP(t).Addr(), outcome: Answered, reason: "timed out"},
	})
}

func TestDatagrams(t *testing.T) {
	echo, names, mute, closed := listenUDP(t), listenUDP(t), listenUDP(t), listenUDP(t)
	closed.Close()
	go func() {
		buffer := make([]byte, 1500)
		for n, from, err := echo.ReadFrom(buffer); err == nil; n, from, err = echo.ReadFrom(buffer) {
			_, _ = echo.WriteTo(buffer[:n], from)
		}
	}()
	go func() {
		_ = dns.ActivateAndServe(nil, names, dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
			reply := new(dns.Msg).SetReply(query)
			if q := query.Question[0]; q.Name != "zone.test." || q.Qtype != dns.TypeSOA {
				reply.Rcode = dns.RcodeNameError
			}
			_ = w.WriteMsg(reply)
		}))
	}()
	send := func(expect string) config.Health {
		return config.Health{Type: config.HealthUDP, Send: []byte("a ping\n"), Expect: []byte(expect)}
	}
	ask := func(name string) config.Health {
		return config.Health{Type: config.HealthDNS, Query: name, QueryType: "SOA"}
	}
	runCases(t, []probeCase{
		{name: "any reply", check: send(""), addr: echo.LocalAddr()},
		{name: "expected reply", check: send("ping"), addr: echo.LocalAddr()},
		{name: "wrong reply", check: send("pong"), addr: echo.LocalAddr(), outcome: Answered, reason: `reply "a ping\n" does not contain "pong"`},
		{name: "no reply", check: send(""), addr: mute.LocalAddr(), outcome: Silent, reason: "no answer"},
		{name: "closed port", check: send(""), addr: closed.LocalAddr(), outcome: Answered, reason: "refused"},
		{name: "DNS answer", check: ask("zone.test"), addr: names.LocalAddr()},
		{name: "DNS error", check: ask("other.test"), addr: names.LocalAddr(), outcome: Answered, reason: "NXDOMAIN"},
		{name: "DNS query echoed", check: ask("zone.test"), addr: echo.LocalAddr(), outcome: Answered, reason: "no DNS answer"},
		{name: "DNS mute", check: ask("zone.test"), addr: mute.LocalAddr(), outcome: Silent, reason: "no answer"},
	})
}

func TestOutOfDescriptorsIsInconclusive(t *testing.T) {
	addr := listenTCP(t).Addr()
	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil {
		t.Fatal(err)
	}
	if err := syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Max: limit.Max}); err != nil {
		t.Fatal(err)
	}
	defer func() { _ = syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit) }()
	runCases(t, []probeCase{
		{name: "tcp", check: config.Health{Type: config.HealthTCP}, addr: addr, outcome: Inconclusive, reason: "too many open files"},
	})
}

func TestDialErrorsAreClassified(t *testing.T) {
	for errno, want := range map[syscall.Errno]Outcome{
		syscall.EHOSTUNREACH: Silent, syscall.ENETUNREACH: Silent, syscall.EADDRNOTAVAIL: Inconclusive,
	} {
		got := Run(t.Context(), time.Second, func(context.Context) error {
			return connectError(&net.OpError{Op: "dial", Err: os.NewSyscallError("connect", errno)})
		})
		if got.Outcome != want {
			t.Errorf("%v: outcome %d, want %d", errno, got.Outcome, want)
		}
	}
}
