package e2e

import (
	"bufio"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
	"golang.org/x/net/websocket"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/labtest"
)

// The pool app has a and b, and rpc a gRPC server.
const everyProtocol = `pools:
  app: {backends: [127.0.0.1:9001, "[::1]:9002"]}
  rpc: {backends: [127.0.0.1:9003], http: {protocol: http2}}
services:
  clear: {listen: 127.0.0.1:8080, mode: http, pool: app, access_log: stdout}
  secure:
    listen: 0.0.0.0:8443
    mode: http
    http3: true
    tls: {certificates: %s}
    routes: [{match: {prefix: /grpc.health.v1.Health}, pool: rpc}]
    pool: app
`

// serveEveryProtocol starts the backends of everyProtocol and the node. Each
// event that is sent goes to one client of /events.
func (n *httpNode) serveEveryProtocol() (rpc *health.Server, events chan<- string) {
	feed := make(chan string, 8)
	for name, address := range map[string]string{"a": "127.0.0.1:9001", "b": "[::1]:9002"} {
		mux := http.NewServeMux()
		mux.Handle("/", reportingHandler(name))
		mux.Handle("/ws", websocket.Handler(func(c *websocket.Conn) { _, _ = io.Copy(c, c) }))
		mux.HandleFunc("/events", func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Content-Type", "text/event-stream")
			for http.NewResponseController(w).Flush() == nil {
				select {
				case event := <-feed:
					fmt.Fprintf(w, "data: %s\n\n", event)
				case <-r.Context().Done():
					return
				}
			}
		})
		serveHTTP(n.t, n.host, address, mux)
	}
	server, rpc := grpc.NewServer(), health.NewServer()
	healthpb.RegisterHealthServer(server, rpc)
	listener := n.listen("127.0.0.1:9003")
	go func() { _ = server.Serve(listener) }()
	n.t.Cleanup(server.Stop)
	n.start(everyProtocol, n.ca.Issue("127.0.0.1").YAML())
	return rpc, feed
}

func (n *httpNode) grpcClient() (healthpb.HealthClient, io.Closer) {
	conn, err := grpc.NewClient("passthrough:///127.0.0.1:8443",
		grpc.WithTransportCredentials(credentials.NewTLS(&tls.Config{RootCAs: n.ca.Roots})),
		grpc.WithContextDialer(func(ctx context.Context, address string) (net.Conn, error) { return n.host.Dial(ctx, "tcp", address) }))
	n.check(err)
	n.t.Cleanup(func() { conn.Close() })
	return healthpb.NewHealthClient(conn), conn
}

// newHTTP3Client is an HTTP/3 client on a socket of its own.
func newHTTP3Client(t *testing.T, host *lab.Host, secure *tls.Config) *http3.Transport {
	socket, err := host.ListenPacket("udp", ":0")
	labtest.Check(t, err)
	client := &http3.Transport{TLSClientConfig: secure, Dial: func(ctx context.Context, address string, c *tls.Config, q *quic.Config) (*quic.Conn, error) {
		to, err := net.ResolveUDPAddr("udp", address)
		if err != nil {
			return nil, err
		}
		return quic.Dial(ctx, socket, to, c, q)
	}}
	t.Cleanup(func() { client.Close(); socket.Close() })
	return client
}

func TestHTTPWithRealClients(t *testing.T) {
	n := newHTTPNode(t)
	n.serveEveryProtocol()
	upload := filepath.Join(t.TempDir(), "upload")
	n.check(os.WriteFile(upload, make([]byte, 3<<20), 0o600))
	for _, test := range []struct{ flag, url, version string }{
		{"--http1.0", "http://127.0.0.1:8080/", "1.1"},
		{"--http2", "http://127.0.0.1:8080/", "1.1"}, // asks for an upgrade, which is not made
		{"--http2-prior-knowledge", "http://127.0.0.1:8080/", "2"},
		{"--http1.1", "https://127.0.0.1:8443/", "1.1"},
		{"--http2", "https://127.0.0.1:8443/", "2"},
	} {
		expectText(t, n.curl(test.flag, "-w", "%{http_version}", "--expect100-timeout", "30", "-T", upload, test.url), " 127.0.0.1 3145728\n"+test.version)
	}

	client, spread := newHTTP3Client(t, n.host, &tls.Config{RootCAs: n.ca.Roots}), map[string]int{}
	for range 10 {
		body, err := fetch(t.Context(), client, "https://127.0.0.1:8443/")
		n.check(err)
		spread[body]++
	}
	if spread["a 127.0.0.1 0\n"] != 5 || spread["b 127.0.0.1 0\n"] != 5 {
		t.Errorf("one HTTP/3 connection's requests went %v", spread)
	}

	rpc, _ := n.grpcClient()
	if reply, err := rpc.Check(t.Context(), &healthpb.HealthCheckRequest{}); reply.GetStatus() != healthpb.HealthCheckResponse_SERVING {
		t.Errorf("a gRPC call gave %v, %v", reply, err)
	}
	if _, err := rpc.Check(t.Context(), &healthpb.HealthCheckRequest{Service: "absent"}); status.Code(err) != codes.NotFound {
		t.Errorf("a gRPC error arrived as %v", err)
	}

	n.command("drain", "app", "127.0.0.1:9001", "--wait")
	expectText(t, n.curl("http://127.0.0.1:8080/[1-2]"), "b 127.0.0.1 0\nb 127.0.0.1 0\n")
	expectText(t, n.command("status"), "requests", "2xx", "drained")
	expectText(t, n.curl("http://127.0.0.1:9470/{readyz,metrics}", "--fail"), `fwd_service_http_latency_seconds_count{service="clear"} 5`)
	awaitOutput(t, n.Process, `"path":"/2"`)

	n.command("block", "127.0.0.1/32")
	if body, err := fetch(t.Context(), client, "https://127.0.0.1:8443/"); err == nil && strings.HasPrefix(body, "b ") {
		t.Error("a blocked client's open connection still reaches a backend")
	}
	n.command("unblock", "127.0.0.1/32")
	expectText(t, n.curl("http://127.0.0.1:8080/"), "b 127.0.0.1 0\n")
}

func TestHTTPStreamsSurviveReloadsAndUpgrades(t *testing.T) {
	reloadAndUpgradeUnderStreams(t, binary)
}

func TestHTTPStreamsSurviveAnUpgradeFromTheRelease(t *testing.T) {
	reloadAndUpgradeUnderStreams(t, releasedBinary(t))
}

func reloadAndUpgradeUnderStreams(t *testing.T, from string) {
	n := newHTTPNode(t)
	n.Binary = from
	rpc, events := n.serveEveryProtocol()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()

	conn, err := n.host.Dial(ctx, "tcp", "127.0.0.1:8080")
	n.check(err)
	n.check(conn.SetDeadline(time.Now().Add(time.Minute)))
	settings, err := websocket.NewConfig("ws://127.0.0.1:8080/ws", "http://127.0.0.1")
	n.check(err)
	socket, err := websocket.NewClient(settings, conn)
	n.check(err)
	client, rpcConn := n.grpcClient()
	watch, err := client.Watch(ctx, &healthpb.HealthCheckRequest{})
	n.check(err)
	_, err = watch.Recv()
	n.check(err)
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "https://127.0.0.1:8443/events", nil)
	n.check(err)
	h3 := newHTTP3Client(t, n.host, &tls.Config{RootCAs: n.ca.Roots})
	response, err := h3.RoundTrip(request)
	n.check(err)
	defer response.Body.Close()
	feed, serving := bufio.NewReader(response.Body), healthpb.HealthCheckResponse_SERVING
	expectAlive := func(when string) {
		t.Helper()
		var echoed, event string
		n.check(websocket.Message.Send(socket, when))
		n.check(websocket.Message.Receive(socket, &echoed))
		events <- when
		_, err := fmt.Fscanf(feed, "data: %s\n\n", &event)
		n.check(err)
		serving = healthpb.HealthCheckResponse_SERVING + healthpb.HealthCheckResponse_NOT_SERVING - serving
		rpc.SetServingStatus("", serving)
		if update, err := watch.Recv(); echoed != when || event != when || update.GetStatus() != serving {
			t.Fatalf("when %s: the WebSocket gave %q, the events %q, gRPC %v, %v", when, echoed, event, update, err)
		}
	}

	n.write(everyProtocol+"    max_streams: 9\n", n.ca.Issue("127.0.0.1").YAML())
	expectText(t, n.command("reload", "--dry-run"), "streams")
	n.command("reload")
	expectAlive("reloaded")
	if _, err := n.Command(ctx, "upgrade", "--binary", "/bin/false"); err == nil {
		t.Fatal("an upgrade to /bin/false succeeded")
	}
	expectAlive("refused")
	first := n.Process
	for _, old := range []string{from, binary} {
		// The release drops the QUIC handshakes that it has begun when it hands over.
		stop := n.keepVisiting("https://127.0.0.1:8443/", old == binary)
		n.upgrade("--binary", binary)
		stop()
		before := n.status().Services[1].HTTP.Requests
		expectText(t, n.curl("https://127.0.0.1:8443/"), "127.0.0.1 0")
		_, err := fetch(ctx, newHTTP3Client(t, n.host, &tls.Config{RootCAs: n.ca.Roots}), "https://127.0.0.1:8443/")
		n.check(err)
		if served := n.status().Services[1].HTTP.Requests - before; served != 2 {
			t.Errorf("the new process has served %d of 2 requests", served)
		}
		expectAlive("upgraded")
	}
	time.Sleep(1500 * time.Millisecond) // until idle connections have been sent away
	expectAlive("later")

	socket.Close()
	rpcConn.Close()
	h3.Close()
	if code := awaitExit(t, first); code != 0 {
		t.Errorf("the first process exited %d", code)
	}
}

// keepVisiting makes requests in the background, each on a new connection. None may fail.
func (n *httpNode) keepVisiting(url string, overQUICToo bool) (stop func()) {
	visit := func(over http.RoundTripper) error {
		body, err := fetch(n.t.Context(), over, url)
		if err != nil || !strings.HasSuffix(body, " 0\n") {
			return fmt.Errorf("%T got %q and %w", over, body, err)
		}
		return nil
	}
	overTCP := func(h2 bool) func() error {
		transport := &http.Transport{DialContext: n.host.Dial, TLSClientConfig: &tls.Config{RootCAs: n.ca.Roots}, ForceAttemptHTTP2: h2, DisableKeepAlives: true}
		return func() error { return visit(transport) }
	}
	steps := []func() error{overTCP(false), overTCP(true)}
	if overQUICToo {
		steps = append(steps, func() error {
			h3 := newHTTP3Client(n.t, n.host, &tls.Config{RootCAs: n.ca.Roots})
			defer h3.Close()
			return visit(h3)
		})
	}
	return (&rig{t: n.t}).repeat(steps...)
}

// upgrade leaves n.Process as the old process, and stops the new one with the test.
func (n *httpNode) upgrade(flags ...string) {
	n.t.Helper()
	n.command(append([]string{"upgrade"}, flags...)...)
	next, err := os.FindProcess(n.status().PID)
	n.check(err)
	n.t.Cleanup(func() { _ = next.Signal(syscall.SIGTERM) })
}

func TestHTTPExampleRunsWithoutRoot(t *testing.T) {
	n := newHTTPNode(t)
	n.runAsNobody()
	for _, port := range []string{"9001", "9002", "9003"} {
		serveHTTP(t, n.host, "127.0.0.1:"+port, reportingHandler(port))
	}
	n.start("%s", exampleFrom(t, "http.yaml", "pools:"))
	expectText(t, n.curl("-w", "%{redirect_url}", "http://127.0.0.1:8080/{,,old}"), "9001", "9002", "http://127.0.0.1:8080/new")

	n.write("services: {web: {listen: 127.0.0.1:80, mode: http, routes: {respond: {}}}}")
	_, err := n.Command(t.Context(), "reload")
	expectText(t, fmt.Sprint(err), "cannot listen on tcp 127.0.0.1:80", "CAP_NET_BIND_SERVICE")
	n.write("dataplane: {interfaces: [lab0]}\n%s", exampleFrom(t, "http.yaml", "pools:"))
	_, err = n.Command(t.Context(), "reload")
	expectText(t, fmt.Sprint(err), "needs a restart")
	expectText(t, n.curl("http://127.0.0.1:8080/"), "900")
}

// exampleFrom returns an example from a top-level key on.
func exampleFrom(t *testing.T, name, key string) string {
	text, err := os.ReadFile(filepath.Join("..", "examples", name))
	labtest.Check(t, err)
	_, rest, _ := strings.Cut(string(text), "\n"+key)
	return key + rest
}

// docs/limits.md explains each of these.
var h2specExceptions = []string{
	"2: Sends invalid connection preface",
	"1: Sends multiple values of SETTINGS_INITIAL_WINDOW_SIZE",
	"1: Sends a HEADERS frame that contains the connection-specific header field",
	`2: Sends a HEADERS frame that contains the TE header field with any value other than "trailers"`,
}

func TestHTTP2Conformance(t *testing.T) {
	n := newHTTPNode(t)
	h2spec := filepath.Join(filepath.Dir(binary), "h2spec") // where the Makefile builds it
	labtest.RequireProgram(t, h2spec)
	n.serveEveryProtocol()
	var runs []*lab.Process
	for _, target := range [][]string{{"-p", "8080"}, {"-p", "8443", "--tls", "--insecure"}} {
		run, err := n.host.Start(exec.Command(h2spec, append(target, "--host", "127.0.0.1", "--timeout", "5")...))
		n.check(err)
		runs = append(runs, run)
	}
	for _, run := range runs {
		<-run.Done()
		passed, failures, _ := strings.Cut(run.Output(), "Failures:")
		unexplained := strings.Count(failures, "×")
		for _, name := range h2specExceptions {
			unexplained -= strings.Count(failures, "× "+name)
		}
		if unexplained > 0 || strings.Count(passed, "✔") < 140 {
			t.Errorf("h2spec:\n%s", run.Output())
		}
	}
}
