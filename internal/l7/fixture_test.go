package l7_test

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/loopback"
	"example.com/fwd/internal/lab/pki"
)

const testTimeout = 20 * time.Second

func TestMain(m *testing.M) { loopback.Main(m) }

// fixture is a fwd on loopback, mostly with one service, web. Its first file starts it.
type fixture struct {
	*loopback.Fwd
	t           *testing.T
	ca          *pki.Authority
	certificate string // once tlsKeys has issued it
	secure      bool
	stop        func()                   // nil until it runs
	reconfigure func(serviceKeys string) // repeats the last serve with other keys
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func expect[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s is %v, want %v", what, got, want)
	}
}

func eventually(t *testing.T, what string, met func() bool) {
	t.Helper()
	check(t, lab.Await(t.Context(), testTimeout, func() error {
		if !met() {
			return fmt.Errorf("still not so: %s", what)
		}
		return nil
	}))
}

// withGrowingTimeout runs a test in which some steps must finish within a timeout
// that others wait out. On a busy machine the timeout can be too short, so it
// doubles until the test passes. A real bug fails at every length.
func withGrowingTimeout(t *testing.T, test func(limit time.Duration) error) {
	t.Helper()
	for limit := 100 * time.Millisecond; ; limit *= 2 {
		if err := test(limit); err == nil {
			return
		} else if limit > testTimeout/4 {
			t.Fatalf("with a limit of %s: %v", limit, err)
		}
	}
}

func newFixture(t *testing.T) *fixture {
	return &fixture{Fwd: loopback.New(t), t: t, ca: pki.New(t)}
}

// load starts fwd with a file, or reloads it.
func (r *fixture) load(text string) (err error) {
	if r.stop != nil {
		return r.Apply(text)
	}
	errors, logged := observer.New(zap.ErrorLevel)
	r.t.Cleanup(func() {
		for _, entry := range logged.All() {
			if !strings.HasPrefix(entry.Message, "reload refused") { // the caller has seen that
				r.t.Errorf("logged: %s %v", entry.Message, entry.ContextMap())
			}
		}
	})
	r.stop, err = r.Write(text).StartInProcess(zap.New(errors))
	r.t.Cleanup(r.checkNoLeaks)
	return err
}

// checkNoLeaks fails a test that leaves a request or a backend connection. A drain closes
// only the idle ones.
func (r *fixture) checkNoLeaks() {
	ctx := context.Background()
	loopback.Eventually(r.t, func() error {
		status, _ := r.Status(ctx) // a test that has stopped fwd has no pools
		for _, p := range status.Pools {
			for _, b := range p.Backends {
				if b.OpenFlows != 0 || p.HTTP != nil && p.HTTP.Active+p.HTTP.Pending != 0 || b.HTTP != nil && b.HTTP.Connections != 0 {
					_, _ = r.Drain(ctx, p.Name, b.Name) // one that has left the file is draining already
					return fmt.Errorf("left over: %+v, backend %s: %d active, %+v", p.HTTP, b.Name, b.OpenFlows, b.HTTP)
				}
			}
		}
		return nil
	})
}

// apply takes the inside of two YAML flow mappings: pools, and the service.
func (r *fixture) apply(pools, service string) error {
	if version, _ := rerunWith(r.t); version != 0 && !strings.Contains(service, "tls:") {
		service = r.tlsKeys() + ", " + service
	}
	text := fmt.Sprintf("services: {web: {listen: %q, mode: http, %s}}\n", r.Address, service)
	if pools != "" {
		text += "pools: {" + pools + "}"
	}
	r.secure = strings.Contains(service, "tls:")
	return r.load(text)
}

// serve applies one pool, app, with further keys for it and for the service.
func (r *fixture) serve(poolKeys, serviceKeys string, backends ...string) *fixture {
	r.t.Helper()
	check(r.t, r.apply(fmt.Sprintf("app: {backends: [%s], %s}", strings.Join(backends, ", "), poolKeys), "pool: app, "+serviceKeys))
	r.reconfigure = func(keys string) { r.serve(poolKeys, keys, backends...) }
	return r
}

func (r *fixture) tlsKeys() string {
	if r.certificate == "" {
		r.certificate = r.ca.Issue("127.0.0.1").YAML()
	}
	return "http3: true, tls: {certificates: " + r.certificate + "}"
}

func (r *fixture) faults(cause string) uint64 { return r.MustStatus().Services[0].HTTP.Faults[cause] }

func (r *fixture) backend(address string) admin.Backend {
	for _, b := range r.MustStatus().Pools[0].Backends {
		if b.Address == address {
			return b
		}
	}
	return admin.Backend{}
}

// client speaks one version of HTTP to a fixture.
type client struct {
	*http.Client
	t    *testing.T
	base string
}

func (r *fixture) client(version int) client {
	chosen, ngtcp2 := rerunWith(r.t)
	version = cmp.Or(chosen, version)
	secure, protocols := &tls.Config{RootCAs: r.ca.Roots}, new(http.Protocols)
	protocols.SetHTTP1(version == 1)
	protocols.SetHTTP2(version == 2)
	protocols.SetUnencryptedHTTP2(version == 2)
	c := client{t: r.t, base: "http://" + r.Address, Client: &http.Client{
		Timeout: testTimeout, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		Transport: &http.Transport{Protocols: protocols, TLSClientConfig: secure, ExpectContinueTimeout: testTimeout, MaxIdleConnsPerHost: 64, DisableCompression: true, DialContext: r.dialTCP},
	}}
	if r.secure {
		c.base = "https://" + r.Address
	}
	if ngtcp2 {
		c.Transport = ngtcp2Client{t: r.t}
	} else if version == 3 {
		transport := &http3.Transport{TLSClientConfig: secure, DisableCompression: true, Dial: r.dialQUIC}
		r.t.Cleanup(func() { transport.Close() })
		c.Transport = transport
	}
	return c
}

// dialTCP and dialQUIC close their connections at the test's end, or fwd's stop would wait for them.
func (r *fixture) dialTCP(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, network, address)
	if err == nil {
		context.AfterFunc(r.t.Context(), func() { conn.Close() })
	}
	return conn, err
}

func (r *fixture) dialQUIC(ctx context.Context, address string, secure *tls.Config, settings *quic.Config) (*quic.Conn, error) {
	conn, err := quic.DialAddrEarly(ctx, address, secure, settings)
	if err == nil {
		context.AfterFunc(r.t.Context(), func() { _ = conn.CloseWithError(0, "") })
	}
	return conn, err
}

// result is a response that has been read. Status 0 is an error, which body then gives.
type result struct {
	status          int
	body            string
	header, trailer http.Header
}

// request takes header fields as names and values in turn.
func (c client) request(method, path string, body io.Reader, fields ...string) *http.Request {
	request, err := http.NewRequestWithContext(c.t.Context(), method, c.base+path, body)
	check(c.t, err)
	for i := 0; i < len(fields); i += 2 {
		request.Header.Add(fields[i], fields[i+1])
		if fields[i] == "Host" {
			request.Host = fields[i+1]
		}
	}
	return request
}

func (c client) send(request *http.Request) result { return read(c.Do(request)) }

func read(response *http.Response, err error) result {
	if err != nil {
		return result{body: err.Error()}
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		return result{body: err.Error()}
	}
	return result{response.StatusCode, string(body), response.Header, response.Trailer}
}

func (c client) get(path string, fields ...string) result {
	return c.send(c.request(http.MethodGet, path, nil, fields...))
}

// countResults sends n requests, several at once, and counts the results by status and body.
func (c client) countResults(n, atOnce int, method string) map[string]int {
	counts, left := map[string]int{}, atomic.Int64{}
	left.Store(int64(n))
	var mu sync.Mutex
	var senders sync.WaitGroup
	for range atOnce {
		senders.Go(func() {
			for left.Add(-1) >= 0 {
				got := c.send(c.request(method, "/", nil))
				mu.Lock()
				counts[fmt.Sprint(got.status, " ", got.body)]++
				mu.Unlock()
			}
		})
	}
	senders.Wait()
	return counts
}

// rawConn is a TCP connection for writing and reading HTTP by hand.
type rawConn struct {
	*net.TCPConn
	t      *testing.T
	reader *bufio.Reader
}

func newRawConn(t *testing.T, conn net.Conn) rawConn {
	t.Cleanup(func() { conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(testTimeout))
	return rawConn{conn.(*net.TCPConn), t, bufio.NewReader(conn)}
}

func (r *fixture) dial(text string) rawConn {
	conn, err := net.Dial("tcp", r.Address)
	check(r.t, err)
	return newRawConn(r.t, conn).send(text)
}

func (w rawConn) send(text string) rawConn {
	_, _ = io.WriteString(w, text) // what is read next shows a failure
	return w
}

func (w rawConn) response() result { return read(http.ReadResponse(w.reader, nil)) }

// readToEOF reads until the other side closes.
func (w rawConn) readToEOF() string {
	w.t.Helper()
	text, err := io.ReadAll(w.reader)
	if os.IsTimeout(err) {
		w.t.Errorf("the connection is still open, after %q", text)
	}
	return string(text)
}

// server starts a backend of HTTP/1.1 and cleartext HTTP/2, and returns its address.
func server(t *testing.T, handler http.HandlerFunc) string {
	return tunedServer(t, handler, func(*http.Server) {})
}

func tunedServer(t *testing.T, handler http.HandlerFunc, tune func(*http.Server)) string {
	s := httptest.NewUnstartedServer(handler)
	tune(s.Config)
	s.Config.Protocols = new(http.Protocols)
	s.Config.Protocols.SetHTTP1(true)
	s.Config.Protocols.SetUnencryptedHTTP2(true)
	s.Start()
	t.Cleanup(func() { s.Config.Close() })
	return s.Listener.Addr().String()
}

// rawServer starts a backend that passes each TCP connection to serve.
func rawServer(t *testing.T, serve func(rawConn)) string {
	listener, err := net.Listen("tcp4", "127.0.0.1:0")
	check(t, err)
	t.Cleanup(func() { listener.Close() })
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			go func() {
				defer conn.Close()
				serve(rawConn{conn.(*net.TCPConn), t, bufio.NewReader(conn)})
			}()
		}
	}()
	return listener.Addr().String()
}

// refusingAddress returns an address whose port is taken, and on which nobody listens.
func refusingAddress(t *testing.T) string {
	conn, err := net.Dial("tcp", rawServer(t, func(rawConn) { <-t.Context().Done() }))
	check(t, err)
	t.Cleanup(func() { conn.Close() })
	return conn.LocalAddr().String()
}

func named(name string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, name) }
}

// mirroredRequest is a request as a backend got it.
type mirroredRequest struct {
	Method, Target, Host, Body, From string
	Version                          int
	Header, Trailer                  http.Header
	Length                           int64
}

func mirror(w http.ResponseWriter, r *http.Request) {
	if body, err := io.ReadAll(r.Body); err == nil {
		_ = json.NewEncoder(w).Encode(mirroredRequest{r.Method, r.RequestURI, r.Host, string(body), r.RemoteAddr, r.ProtoMajor, r.Header, r.Trailer, r.ContentLength})
	}
}

func (got result) mirrored(t *testing.T) (s mirroredRequest) {
	t.Helper()
	if err := json.Unmarshal([]byte(got.body), &s); err != nil {
		t.Fatalf("no mirror's answer: %d %.200s", got.status, got.body)
	}
	return s
}

// echo returns each piece of the body as it comes.
func echo(w http.ResponseWriter, r *http.Request) {
	control, piece := http.NewResponseController(w), make([]byte, 4096)
	_ = control.EnableFullDuplex()
	for err := control.Flush(); err == nil; _ = control.Flush() {
		var n int
		n, err = r.Body.Read(piece)
		_, _ = w.Write(piece[:n])
	}
}

// echoStream is an open request to echo.
type echoStream struct {
	t    *testing.T
	to   io.WriteCloser
	from io.Reader
}

func (c client) openEchoStream() echoStream {
	body, to := io.Pipe()
	c.t.Cleanup(func() { to.Close() })
	response, err := c.Do(c.request(http.MethodPost, "/echo", body))
	check(c.t, err)
	c.t.Cleanup(func() { to.Close(); response.Body.Close() })
	return echoStream{c.t, to, response.Body}
}

func (c echoStream) exchange(text string) {
	c.t.Helper()
	_, err := io.WriteString(c.to, text)
	check(c.t, err)
	back := make([]byte, len(text))
	_, err = io.ReadFull(c.from, back)
	check(c.t, err)
	expect(c.t, "the echo", string(back), text)
}

func (c echoStream) end() {
	c.t.Helper()
	c.to.Close()
	rest, err := io.ReadAll(c.from)
	check(c.t, err)
	expect(c.t, "the rest", string(rest), "")
}

// eachVersionPair runs a test for each client HTTP version with each backend version.
func eachVersionPair(t *testing.T, serviceKeys string, handler http.HandlerFunc, test func(t *testing.T, r *fixture, c client, front int)) {
	t.Parallel()
	only, _ := rerunWith(t)
	for front := cmp.Or(only, 1); front <= cmp.Or(only, 3); front++ {
		for back := 1; back <= 2; back++ {
			t.Run(fmt.Sprintf("%d-to-%d", front, back), func(t *testing.T) {
				t.Parallel()
				r := newFixture(t)
				r.serve(fmt.Sprintf("http: {protocol: http%d}", back), r.tlsKeys()+", "+serviceKeys, server(t, func(w http.ResponseWriter, req *http.Request) {
					expect(t, "the version behind", req.ProtoMajor, back)
					handler(w, req)
				}))
				test(t, r, r.client(front), front)
			})
		}
	}
}
