package l7_test

import (
	"bufio"
	"bytes"
	"crypto/rand"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pires/go-proxyproto"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/l7/proxy"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/loopback"
)

// tcpFile takes the inside of two YAML flow mappings: pools, and the service.
func (r *fixture) tcpFile(pools, service string) string {
	return fmt.Sprintf("pools: {%s}\nservices: {db: {listen: %q, mode: tcp, %s}}", pools, r.Address, service)
}

func (r *fixture) serveTCP(poolKeys, serviceKeys string, backends ...string) *fixture {
	r.t.Helper()
	check(r.t, r.load(r.tcpFile(fmt.Sprintf("app: {backends: [%s], %s}", strings.Join(backends, ", "), poolKeys), "pool: app, "+serviceKeys)))
	return r
}

func (r *fixture) awaitStreamFaults(cause string, n uint64) {
	r.t.Helper()
	eventually(r.t, fmt.Sprint(n, " of ", cause), func() bool { return r.MustStatus().Services[0].TCP.Faults[cause] == n })
}

// greeter speaks first, with its name on a line. It then echoes, and answers a half-close with "bye".
func greeter(t *testing.T, name string) string {
	return rawServer(t, func(w rawConn) { greet(w.TCPConn, name) })
}

func greet(conn net.Conn, name string) {
	fmt.Fprintln(conn, name)
	if _, err := io.Copy(conn, conn); err == nil {
		fmt.Fprint(conn, "bye")
	}
}

// line returns the next line, or "reset".
func (w rawConn) line() string {
	text, err := w.reader.ReadString('\n')
	if errors.Is(err, syscall.ECONNRESET) {
		return "reset"
	} else if err != nil {
		return err.Error()
	}
	return strings.TrimSpace(text)
}

// greeting connects, and returns the first line. The kernel reports a reset once, to whichever call meets it.
func (r *fixture) greeting(text string) string {
	conn, err := net.Dial("tcp", r.Address)
	if err == nil {
		defer conn.Close()
		_, err = io.WriteString(conn, text)
	}
	if errors.Is(err, syscall.ECONNRESET) {
		return "reset"
	}
	check(r.t, err)
	return newRawConn(r.t, conn).line()
}

type halfCloser interface {
	io.ReadWriter
	CloseWrite() error
}

// expectEcho sends random bytes to a greeter, and half-closes.
func expectEcho(t *testing.T, conn halfCloser, name string, size int) {
	t.Helper()
	sent := make([]byte, size)
	rand.Read(sent)
	go func() {
		_, _ = conn.Write(sent) // the echo shows a failure
		_ = conn.CloseWrite()
	}()
	got, err := io.ReadAll(conn)
	check(t, err)
	expect(t, "whether the echo is whole", bytes.Equal(got, fmt.Appendf(nil, "%s\n%sbye", name, sent)), true)
}

func TestTCPSplicesHalfClosesAndLogs(t *testing.T) {
	t.Parallel()
	const size = 8 << 20
	r, backend := newFixture(t), greeter(t, "a")
	path := filepath.Join(r.Dir, "access.log")
	r.serveTCP("", "access_log: "+path, backend)
	expectEcho(t, r.dial("").TCPConn, "a", size)
	var entry proxy.LogEntry
	eventually(t, "the stream is logged", func() bool {
		text, _ := os.ReadFile(path)
		return json.Unmarshal(text, &entry) == nil
	})
	expect(t, "the entry", fmt.Sprint(entry.Proto, entry.Client, entry.Backend, entry.BytesIn, entry.BytesOut, entry.Fault), fmt.Sprint("tcp127.0.0.1", backend, size, size+5))
	s := r.MustStatus().Services[0]
	expect(t, "the status", fmt.Sprint(s.Mode, s.BytesIn, s.HTTP, *s.Handshakes, s.TCP.SplicedBytes > 0), fmt.Sprint("tcp", size, nil, admin.Handshakes{Completed: 1}, true))
	expect(t, "the backend's bytes", r.backend(backend).BytesOut, size+5)
}

func TestTCPSplicesPastUrgentData(t *testing.T) {
	t.Parallel()
	w := newFixture(t).serveTCP("", "", rawServer(t, func(w rawConn) {
		w.send(strings.Repeat("x", 1<<20))
		raw, _ := w.SyscallConn()
		_ = raw.Write(func(fd uintptr) bool { return unix.Send(int(fd), []byte("!"), unix.MSG_OOB) == nil })
		w.send(strings.Repeat("x", 1<<20))
	})).dial("")
	expect(t, "the bytes", strings.Count(w.readToEOF(), "x"), 2<<20)
}

func TestTCPPassesResetsOn(t *testing.T) {
	t.Parallel()
	seen := make(chan string, 1)
	r := newFixture(t).serveTCP("", "", rawServer(t, func(w rawConn) {
		if order := w.send("hello\n").line(); order == "fail" {
			_ = w.send("last words\n").SetLinger(0)
		} else {
			seen <- order
		}
	}))
	w := r.dial("fail\n")
	expect(t, "what the client reads", w.line()+", "+w.line()+", "+w.line(), "hello, last words, reset")
	r.awaitStreamFaults("backend_failed", 1)
	w = r.dial("")
	expect(t, "the greeting", w.line(), "hello")
	check(t, errors.Join(w.SetLinger(0), w.Close()))
	expect(t, "what the backend reads", <-seen, "reset")
	r.awaitStreamFaults("client_gone", 1)
}

func TestTCPPassesAResetOnAfterAHalfClose(t *testing.T) {
	t.Parallel()
	r := newFixture(t).serveTCP("", "", rawServer(t, func(w rawConn) {
		w.readToEOF()
		_ = w.send("half an answer\n").SetLinger(0)
	}))
	for range 20 {
		w := r.dial("")
		check(t, w.CloseWrite())
		expect(t, "what the client reads", w.line()+", "+w.line(), "half an answer, reset")
	}
}

func TestTCPRetriesEjectsAndTells(t *testing.T) {
	t.Parallel()
	dead := refusingAddress(t)
	r := newFixture(t).serveTCP("", "", dead, greeter(t, "a"))
	eventually(t, "the dead backend is ejected", func() bool {
		expect(t, "the greeting", r.greeting(""), "a")
		return r.backend(dead).State == "ejected"
	})
	b, s := r.backend(dead), r.MustStatus().Services[0]
	expect(t, "whether "+b.Fault()+" names the cause", strings.Contains(b.Fault(), "connection refused"), true)
	expect(t, "the hidden failures", s.TCP.HiddenFailures, b.Errors())
	expect(t, "the service's errors", s.Errors(), 0)

	r.serveTCP("tcp: {attempts: 1}, passive: false", "", refusingAddress(t))
	eventually(t, "the service fails", func() bool {
		expect(t, "the greeting", r.greeting(""), "reset")
		reasons := r.MustStatus().Services[0].Families[0].Reasons
		return len(reasons) > 0 && reasons[0].Code == "connections_fail"
	})
}

func TestTCPShowsABackendThatHangsUp(t *testing.T) {
	t.Parallel()
	for name, linger := range map[string]int{"close": -1, "reset": 0} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			backend := rawServer(t, func(w rawConn) {
				if w.line() == "log this" {
					w.readToEOF()
				}
				_ = w.SetLinger(linger)
			})
			r := newFixture(t).serveTCP("", "", backend)
			w := r.dial("log this\n")
			check(t, w.CloseWrite())
			w.line()
			eventually(t, "the one-way stream has ended", func() bool { return r.MustStatus().Services[0].TrackedFlows == 0 })
			expect(t, "the errors after a one-way stream", new(r.backend(backend)).Errors(), 0)

			eventually(t, "the service fails", func() bool {
				r.greeting("hello\n")
				reasons := r.MustStatus().Services[0].Families[0].Reasons
				return len(reasons) > 0 && reasons[0].Code == "connections_fail"
			})
			b, s := r.backend(backend), r.MustStatus().Services[0]
			expect(t, "whether "+b.Fault()+" names the cause", strings.Contains(b.Fault(), "without an answer"), true)
			expect(t, "whether errors are counted", s.Errors() > 0 && b.Errors() > 0 && s.TCP.Faults["backend_hung_up"] > 0, true)
			expect(t, "the backend's state", b.State, "up")
		})
	}
}

func TestTCPAwaitsALoneBackendOfTheOtherFamily(t *testing.T) {
	t.Parallel()
	address := strings.Replace(loopback.FreeAddress(t), "127.0.0.1", "[::1]", 1)
	r := newFixture(t).serveTCP("tcp: {attempts: 10, connect_timeout: 500ms}, passive: false", "", strconv.Quote(address))
	w := r.dial("")
	eventually(t, "an attempt has failed", func() bool { return new(r.backend(address)).Errors() > 0 })
	listener, err := net.Listen("tcp6", address)
	check(t, err)
	defer listener.Close()
	go func() {
		if conn, err := listener.Accept(); err == nil {
			fmt.Fprint(conn, "back")
			conn.Close()
		}
	}()
	expect(t, "the answer", w.readToEOF(), "back")
}

func TestTCPProbesIdleConnections(t *testing.T) {
	t.Parallel()
	labtest.RequireProgram(t, "ss")
	backend := greeter(t, "a")
	r := newFixture(t).serveTCP("", "", backend)
	expect(t, "the greeting", r.dial("").line(), "a")
	eventually(t, "both of fwd's sockets have keepalive", func() bool {
		sockets, _ := exec.CommandContext(t.Context(), "ss", "-tno", "src", r.Address, "or", "dst", backend).Output()
		return bytes.Count(sockets, []byte("keepalive")) == 2
	})
}

func TestTCPFollowsPoliciesAndLimits(t *testing.T) {
	t.Parallel()
	r, a, b := newFixture(t), greeter(t, "a"), greeter(t, "b")
	for _, keys := range []string{"policy: source_hash", "persistence: true"} {
		first := r.serveTCP(keys, "", a, b).greeting("")
		for range 8 {
			expect(t, "the backend with "+keys, r.greeting(""), first)
		}
	}
	idle := func() bool { return r.backend(a).OpenFlows+r.backend(b).OpenFlows == 0 }
	eventually(t, "nothing is open", idle)
	held := r.serveTCP("policy: least_conn", "", a, b).dial("")
	busy := held.line()
	for range 4 {
		expect(t, "whether the busy backend is chosen", r.greeting("") == busy, false)
		eventually(t, "one is open", func() bool { return r.backend(a).OpenFlows+r.backend(b).OpenFlows == 1 })
	}
	held.Close()
	eventually(t, "nothing is open", idle)
	expect(t, "the first", r.serveTCP("", "", "{address: "+a+", max_connections: 1}").dial("").line(), "a")
	expect(t, "one beyond the backend's limit", r.greeting(""), "reset")
	r.awaitStreamFaults("backends_full", 1)
	expect(t, "one beyond the service's", r.serveTCP("", "max_connections: 1", a).greeting(""), "EOF")
	expect(t, "the first of a rate", r.serveTCP("", "rate_limits: {flows_per_source: 1/h}", a).greeting(""), "a")
	expect(t, "the second", r.greeting(""), "EOF")
}

func TestTCPEndsDeniedAndSilentStreams(t *testing.T) {
	t.Parallel()
	r, a := newFixture(t), greeter(t, "a")
	w := r.serveTCP("", "", a).dial("")
	expect(t, "the greeting", w.line(), "a")
	expect(t, "a denied client", r.serveTCP("", "deny: [127.0.0.1]", a).greeting(""), "EOF")
	expect(t, "its open stream", w.send("more\n").line(), "reset")
	w = r.serveTCP("", "", a).dial("")
	expect(t, "the greeting", w.line(), "a")
	_, err := r.Block(t.Context(), "127.0.0.1", time.Hour)
	check(t, err)
	expect(t, "a blocked client's stream", w.send("more\n").line(), "reset")
	r.awaitStreamFaults("denied", 2)
	_, err = r.Unblock(t.Context(), "127.0.0.1")
	check(t, err)
	w = r.serveTCP("", "idle_timeout: 1s", a).dial("")
	expect(t, "a silent stream", w.line()+", "+w.line(), "a, reset")
	r.awaitStreamFaults("stream_timeout", 1)
}

func TestTCPIsPaced(t *testing.T) {
	t.Parallel()
	r, began := newFixture(t).serveTCP("", pacedService, greeter(t, "a")), time.Now()
	expectEcho(t, r.dial("").TCPConn, "a", 400_000)
	expectPaced(t, began, 800_000)
}

func TestTCPPassesTheClientsAddressOn(t *testing.T) {
	t.Parallel()
	r := newFixture(t).serveTCP("", "accept_proxy_protocol: 127.0.0.1, proxy_protocol: true, deny: [192.0.2.66]", rawServer(t, func(w rawConn) {
		if header, err := proxyproto.Read(w.reader); err == nil {
			fmt.Fprintln(w, header.Version, header.SourceAddr, header.DestinationAddr, w.line())
		}
	}))
	expect(t, "IPv4", r.greeting("PROXY TCP4 192.0.2.1 192.0.2.2 1000 25\r\nearly\n"), "2 192.0.2.1:1000 192.0.2.2:25 early")
	expect(t, "IPv6", r.greeting("PROXY TCP6 2001:db8::1 2001:db8::2 1000 25\r\nearly\n"), "2 [2001:db8::1]:1000 [2001:db8::2]:25 early")
	expect(t, "a denied client", r.greeting("PROXY TCP4 192.0.2.66 192.0.2.2 1000 25\r\n"), "EOF")
	expect(t, "one without a header", r.greeting("no header, but long enough\n"), "EOF")
}

// tlsGreeter adds the protocol that was agreed to its name.
func (r *fixture) tlsGreeter(name string) string {
	settings := &tls.Config{Certificates: []tls.Certificate{r.ca.Issue("127.0.0.1", "a.example", "x.b.example").Certificate}, NextProtos: []string{"imap"}}
	return rawServer(r.t, func(w rawConn) {
		conn := tls.Server(w.TCPConn, settings)
		defer conn.Close()
		if err := conn.Handshake(); err == nil {
			greet(conn, name+conn.ConnectionState().NegotiatedProtocol)
		}
	})
}

func TestTCPEndsAndBeginsTLS(t *testing.T) {
	t.Parallel()
	r := newFixture(t)
	front := "tls: {alpn: imap, certificates: " + r.ca.Issue("a.example").YAML() + "}"
	back, secure := fmt.Sprintf("tcp: {tls: {ca_file: %q}}", r.ca.CertFile), r.tlsGreeter("secure")
	client := func() *tls.Conn {
		return tls.Client(r.dial("").TCPConn, &tls.Config{RootCAs: r.ca.Roots, ServerName: "a.example", NextProtos: []string{"imap"}})
	}
	r.serveTCP("", front, greeter(t, "clear"))
	expectEcho(t, client(), "clear", 200_000)
	expect(t, "the answer to cleartext", r.greeting("GET /\n"), "EOF")
	expect(t, "the certificates in the status", len(r.MustStatus().Services[0].TCP.Certificates), 1)
	r.serveTCP(back, front, secure)
	expectEcho(t, client(), "secureimap", 200_000)
	expectEcho(t, r.serveTCP(back, "", secure).dial("").TCPConn, "secure", 200_000)
	expect(t, "an unknown authority's backend", r.serveTCP("tcp: {tls: true}", "", secure).greeting(""), "reset")
	expect(t, "mode http with those TLS settings", strings.Contains(fmt.Sprint(r.apply("", "routes: {respond: {}}, "+front)), "alpn has no effect"), true)
}

// shredder sends a ClientHello in records of 100 bytes, and each of those in two segments.
type shredder struct {
	*net.TCPConn
	done bool
}

func (s *shredder) Write(p []byte) (int, error) {
	if s.done {
		return s.TCPConn.Write(p)
	}
	s.done = true
	for rest := p[5:]; len(rest) > 0; rest = rest[min(100, len(rest)):] {
		piece := rest[:min(100, len(rest))]
		_, _ = s.TCPConn.Write(p[:3]) // the handshake shows a failure
		time.Sleep(time.Millisecond)
		_, _ = s.TCPConn.Write(append([]byte{0, byte(len(piece))}, piece...))
	}
	return len(p), nil
}

func TestTCPRoutesByServerName(t *testing.T) {
	t.Parallel()
	r := newFixture(t)
	const routes = `routes: [{match: {host: a.example, source: 10.0.0.0/8}, pool: b}, {match: {host: a.example}, pool: a}, {match: {host: "*.b.example"}, pool: b}], `
	pools := fmt.Sprintf("a: {backends: [%s]}, b: {backends: [%s]}, rest: {backends: [%s]}", r.tlsGreeter("a"), r.tlsGreeter("b"), greeter(t, "rest"))
	check(t, r.load(r.tcpFile(pools, routes+"pool: rest, accept_proxy_protocol: 127.0.0.1")))
	const header = "PROXY TCP4 192.0.2.1 192.0.2.2 1000 443\r\n"
	for name, backend := range map[string]string{"A.example": "a", "x.b.example": "b"} {
		expectEcho(t, tls.Client(&shredder{TCPConn: r.dial(header).TCPConn}, &tls.Config{RootCAs: r.ca.Roots, ServerName: name}), backend, 200_000)
	}
	w := r.dial(header + "x\n")
	expect(t, "the answer to another protocol", w.line()+", "+w.line(), "rest, x")
	w.Close()

	check(t, r.load(r.tcpFile(pools, routes+"timeouts: {header: 1s}")))
	expect(t, "the answer without a route", r.greeting("x\n"), "reset")
	r.awaitStreamFaults("no_route", 1)
	expect(t, "the answer to half a ClientHello", r.greeting("\x16\x03\x01\x01\x00\x01"), "EOF")
	r.awaitStreamFaults("tls_handshake", 1)

	pools = fmt.Sprintf("a: {backends: [%s]}, b: {backends: [%s]}", greeter(t, "a"), greeter(t, "b"))
	check(t, r.load(r.tcpFile(pools, routes+"tls: {certificates: "+r.ca.Issue("x.b.example").YAML()+"}")))
	expectEcho(t, tls.Client(r.dial("").TCPConn, &tls.Config{RootCAs: r.ca.Roots, ServerName: "x.b.example"}), "b", 10)
}

func TestAReloadChangesBetweenTheProxyModes(t *testing.T) {
	t.Parallel()
	r, backend := newFixture(t), server(t, mirror)
	const get = "GET / HTTP/1.1\r\nHost: a\r\n\r\n"
	via := func(w rawConn) string { return w.send(get).response().mirrored(t).Header.Get("Via") }
	file := r.tcpFile("app: {backends: ["+backend+"]}", "pool: app")
	check(t, r.load(file))
	stream := r.dial("")
	expect(t, "Via in mode tcp", via(stream), "")
	check(t, r.load(strings.Replace(file, "mode: tcp", "mode: http", 1)))
	expect(t, "Via in mode http", via(r.dial("")), "1.1 fwd")
	expect(t, "Via in the open stream", via(stream), "")
	check(t, r.load(file))
	expect(t, "Via in mode tcp again", via(r.dial("")), "")
}

// redis starts a server whose key "name" holds its address.
func redis(t *testing.T) (address string, kill func()) {
	labtest.RequireProgram(t, "redis-server")
	address = loopback.FreeAddress(t)
	_, port, _ := net.SplitHostPort(address)
	cmd := exec.CommandContext(t.Context(), "redis-server", "--bind", "127.0.0.1", "--port", port, "--save", "", "--dir", t.TempDir())
	check(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() })
	eventually(t, "Redis answers", func() bool {
		conn, err := net.Dial("tcp", address)
		if err != nil {
			return false
		}
		defer conn.Close()
		fmt.Fprintf(conn, "SET name %s\r\n", address)
		answer, _ := bufio.NewReader(conn).ReadString('\n')
		return answer == "+OK\r\n"
	})
	return address, func() { check(t, cmd.Process.Kill()) }
}

func TestRedisThroughAReloadAnUpgradeADrainAndADeath(t *testing.T) {
	t.Parallel()
	r := newFixture(t)
	first, _ := redis(t)
	second, kill := redis(t)
	third, _ := redis(t)
	file := func(poolKeys, serviceKeys string) string {
		return r.tcpFile(fmt.Sprintf(`app: {backends: [%s, {address: %s, priority: 1}, {address: %s, priority: 2}], %s,
  health: {type: tcp, send: "PING\r\n", expect: PONG, interval: 20ms, timeout: 10s, fall: 1}}`, first, second, third, poolKeys), "pool: app, "+serviceKeys)
	}
	name := func(w rawConn) string {
		if length := w.send("GET name\r\n").line(); !strings.HasPrefix(length, "$") {
			return length
		}
		return w.line()
	}
	r.Write(file("drain_timeout: 1h", "")).Start()
	old, before := r.Process(), r.dial("")
	expect(t, "the first backend", name(before), first)
	check(t, r.Apply(file("drain_timeout: 1h", "idle_timeout: 2h")))
	expect(t, "the backend after a reload", name(before), first)
	_, err := r.Upgrade(t.Context(), "")
	check(t, err)
	after := r.dial("")
	expect(t, "the backends after an upgrade", name(before)+name(after), first+first)
	eventually(t, "both streams depend on the node", func() bool {
		d, _ := r.Dependents(t.Context())
		return d.Flows+d.Requests == 2
	})

	_, err = r.Drain(t.Context(), "app", first)
	check(t, err)
	moved := r.dial("")
	expect(t, "the backends in a drain", name(before)+name(after)+name(moved), first+first+second)
	check(t, r.Apply(file("drain_timeout: 0s", "")))
	expect(t, "the streams at the drain's end", before.line()+", "+after.line(), "reset, reset")
	old.AwaitExit()

	kill()
	expect(t, "whether a dead backend's stream ends", strings.Contains("EOF reset", moved.line()), true)
	eventually(t, "a backend serves again", func() bool { return r.greeting("PING\r\n") == "+PONG" })
	expect(t, "the last backend", name(r.dial("")), third)
}
