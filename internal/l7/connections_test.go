package l7_test

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"runtime/pprof"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"example.com/fwd/internal/l7/rawtcp"
	"example.com/fwd/internal/lab/labtest"
)

// slowBody gives 300,000 bytes in pieces, over more than the time for which any connection lingers.
func slowBody() io.Reader {
	body, to := io.Pipe()
	go func() {
		defer to.Close()
		for range 30 {
			if _, err := to.Write(make([]byte, 10_000)); err != nil {
				return
			}
			time.Sleep(50 * time.Millisecond)
		}
	}()
	return body
}

// answerEarly answers with the path's status before it reads. It passes on how much it gets after a 202.
func answerEarly(t *testing.T, got chan<- int64) string {
	return rawServer(t, func(w rawConn) {
		request, err := http.ReadRequest(w.reader)
		if err != nil {
			return
		}
		w.send("HTTP/1.1 " + request.URL.Path[1:] + " Early\r\nConnection: close\r\nContent-Length: 6\r\n\r\nearly ")
		if request.URL.Path == "/202" {
			n, _ := io.Copy(io.Discard, request.Body)
			got <- n
		}
	})
}

// atOnce runs subtests that mostly wait, so that they do not take turns as parallel ones would.
func atOnce(t *testing.T, tests map[string]func(*testing.T)) {
	t.Parallel()
	var running sync.WaitGroup
	for name, test := range tests {
		running.Go(func() { t.Run(name, test) })
	}
	running.Wait()
}

// Debian's curl has no HTTP/3. One that has is tried with that too.
func TestCurlGetsAnEarlyAnswer(t *testing.T) {
	labtest.RequireProgram(t, "curl")
	const size = 1_000_000 // several flow-control windows
	versions := []string{"--http1.1", "--http2"}
	if features, _ := exec.Command("curl", "--version").Output(); bytes.Contains(features, []byte("HTTP3")) {
		versions = append(versions, "--http3-only")
	}
	tests := map[string]func(*testing.T){}
	for _, version := range versions {
		for path, want := range map[string]string{"/401": "early 401", "/413": "early 413", "/202": "early 202", "/own": "own 403"} {
			tests[version+path] = func(t *testing.T) {
				r, got := newFixture(t), make(chan int64, 1)
				r.serve("", r.tlsKeys()+", routes: [{match: {path: /own}, respond: {status: 403, body: 'own '}}]", answerEarly(t, got))
				output, err := exec.CommandContext(t.Context(), "curl", "-sS", "--noproxy", "*", "-m", "20", version, "--cacert", r.ca.CertFile, "-w", "%{http_code}",
					"--limit-rate", "1m", "--data-binary", "@"+r.WriteFile("body", strings.Repeat("x", size)), "https://"+r.Address+path).CombinedOutput()
				expect(t, "curl's result", fmt.Sprint(string(output), err), want+"<nil>")
				if path == "/202" {
					expect(t, "what the backend got", <-got, size)
				}
			}
		}
	}
	atOnce(t, tests)
}

func TestEarlyAnswers(t *testing.T) {
	const head = " HTTP/1.1\r\nHost: a\r\nContent-Length: 300000\r\n"
	tests := map[string]func(*testing.T){
		"to a client that reads only after it has sent": func(t *testing.T) {
			w := newFixture(t).serve("", "", answerEarly(t, nil)).dial("POST /401" + head + "\r\n")
			_, err := io.Copy(w, slowBody())
			check(t, err)
			expect(t, "the status", w.response().status, http.StatusUnauthorized)
		},
		"keep the connection if the backend does": func(t *testing.T) {
			w := newFixture(t).serve("", "", rawServer(t, func(w rawConn) {
				for request, err := http.ReadRequest(w.reader); err == nil; request, err = http.ReadRequest(w.reader) {
					w.send("HTTP/1.1 401 Who\r\nContent-Length: 0\r\n\r\n")
					_, _ = io.Copy(io.Discard, request.Body)
				}
			})).dial("")
			for range 2 {
				expect(t, "the status", w.send(postHead+"Content-Length: 4\r\n\r\n").response().status, http.StatusUnauthorized)
				w.send("body")
			}
		},
		"ask for a body that is held back": func(t *testing.T) {
			got := make(chan int64, 1)
			w := newFixture(t).serve("", "", answerEarly(t, got)).dial("POST /202" + head + "Expect: 100-continue\r\n\r\n")
			expect(t, "the statuses", fmt.Sprint(w.response().status, w.response().status), "100 202")
			w.send(strings.Repeat("x", 300_000))
			expect(t, "what the backend got", <-got, 300_000)
		},
		"count a client that stops": func(t *testing.T) {
			withGrowingTimeout(t, func(limit time.Duration) error {
				r := newFixture(t).serve("", "timeouts: {body: "+limit.String()+"}", answerEarly(t, make(chan int64, 2)))
				stalls, leaves := r.dial("POST /202"+head+"\r\nx"), r.dial("POST /202"+head+"\r\nx")
				if got := fmt.Sprint(leaves.response().status, stalls.response().status); got != "202 202" {
					return fmt.Errorf("the statuses are %s", got)
				}
				leaves.Close()
				eventually(t, "both are counted", func() bool { return r.faults("client_gone")+r.faults("slow_client") == 2 })
				return nil
			})
		},
	}
	for front := 1; front <= 3; front++ {
		for back, backend := range map[string]func(*testing.T, chan<- int64) string{"http1": answerEarly, "http2": func(t *testing.T, got chan<- int64) string {
			return server(t, func(w http.ResponseWriter, r *http.Request) {
				w.WriteHeader(map[string]int{"/200": 200, "/202": 202, "/401": 401}[r.URL.Path])
				fmt.Fprint(w, "early ")
				if r.URL.Path == "/202" {
					_ = http.NewResponseController(w).Flush()
					n, _ := io.Copy(io.Discard, r.Body)
					got <- n
				}
			})
		}} {
			for _, status := range []int{http.StatusOK, http.StatusAccepted, http.StatusUnauthorized} {
				tests[fmt.Sprint(status, " from ", back, " to ", front)] = func(t *testing.T) {
					r, got := newFixture(t), make(chan int64, 1)
					r.serve("http: {protocol: "+back+"}", r.tlsKeys(), backend(t, got))
					c := r.client(front)
					response, err := c.Do(c.request(http.MethodPost, fmt.Sprint("/", status), slowBody()))
					check(t, err)
					switch status { // before the response is read, which would end this client's upload
					case http.StatusAccepted:
						expect(t, "what the backend got", <-got, 300_000)
					case http.StatusOK:
						eventually(t, "the cut is counted", func() bool { return r.faults("upload_cut") == 1 })
					}
					answer := read(response, nil)
					expect(t, "the answer", fmt.Sprint(answer.body, answer.status), fmt.Sprint("early ", status))
					expect(t, "the backend's failures", r.MustStatus().Pools[0].Backends[0].HTTP.Failures, 0)
				}
			}
		}
	}
	atOnce(t, tests)
}

func TestHalfClose(t *testing.T) {
	const get, pause = " HTTP/1.1\r\nHost: a\r\n\r\n", 3 * time.Second // longer than a client that has gone is waited for
	// Once it may begin, the backend answers /now at once. It flushes the head of /head before the pause.
	start := func(t *testing.T, secure bool, begin <-chan struct{}) *fixture {
		r, keys := newFixture(t), ""
		if secure {
			keys = r.tlsKeys()
		}
		return r.serve("", keys, server(t, func(w http.ResponseWriter, r *http.Request) {
			if begin != nil {
				<-begin
			}
			if r.URL.Path == "/head" {
				_ = http.NewResponseController(w).Flush()
			}
			if r.URL.RawQuery == "never" {
				<-r.Context().Done()
			} else if r.URL.Path != "/now" {
				time.Sleep(pause)
			}
			fmt.Fprint(w, "answer")
		}))
	}
	freed := func(r *fixture) {
		eventually(r.t, "the backend is freed", func() bool {
			return r.faults("client_gone") == 1 && r.MustStatus().Pools[0].Backends[0].OpenFlows == 0
		})
	}
	tests := map[string]func(*testing.T){
		"with TLS": func(t *testing.T) {
			r := start(t, true, nil)
			w := r.dial("")
			secure := tls.Client(w.TCPConn, &tls.Config{RootCAs: r.ca.Roots, ServerName: "127.0.0.1"})
			fmt.Fprint(secure, "GET /"+get)
			check(t, secure.CloseWrite())
			check(t, w.CloseWrite())
			w.reader.Reset(secure)
			expect(t, "the answer", w.response().body, "answer")
		},
		"and then gone": func(t *testing.T) {
			r := start(t, false, nil)
			w := r.dial("GET /?never" + get)
			check(t, w.CloseWrite())
			_, err := w.reader.Peek(2)
			check(t, err)
			w.Close()
			freed(r)
		},
		"gone from a silent stream": func(t *testing.T) {
			r := start(t, false, nil)
			w := r.dial("GET /head?never" + get)
			_, err := http.ReadResponse(w.reader, nil) //nolint:bodyclose // the connection is closed
			check(t, err)
			w.Close()
			freed(r)
		},
	}
	for _, path := range []string{"/now", "/late", "/head"} {
		tests["before "+path] = func(t *testing.T) {
			begin := make(chan struct{})
			w := start(t, false, begin).dial("GET " + path + get + "GET /now" + get)
			check(t, w.CloseWrite())
			close(begin)
			expect(t, "the answers", w.response().body+w.response().body+w.readToEOF(), "answeranswer")
		}
	}
	atOnce(t, tests)
}

// timeWaits counts the sockets to an address on loopback that are in TIME_WAIT.
func timeWaits(t *testing.T, address string) int {
	table, err := os.ReadFile("/proc/net/tcp")
	check(t, err)
	return strings.Count(string(table), fmt.Sprintf(" 0100007F:%04X 06 ", netip.MustParseAddrPort(address).Port()))
}

func TestCancelledRequestsAreBounded(t *testing.T) {
	const streams, burst = 10, 40 // so few that a busy machine outruns the budget too
	tests := map[string]func(*testing.T){}
	for _, front := range []int{2, 3} {
		tests[fmt.Sprint("HTTP/", front)] = func(t *testing.T) {
			var arrived atomic.Int64
			var leaving sync.Map // how each request is cancelled, by its query
			backend := server(t, func(w http.ResponseWriter, r *http.Request) {
				if leave, ok := leaving.Load(r.URL.RawQuery); ok {
					arrived.Add(1)
					leave.(context.CancelFunc)()
					<-r.Context().Done()
				}
				fmt.Fprint(w, "fine")
			})
			r := newFixture(t)
			r.serve("", fmt.Sprint(r.tlsKeys(), ", max_streams: ", streams), backend)
			c, began, before := r.client(front), time.Now(), timeWaits(t, backend)
			expect(t, "the answers that were awaited", c.countResults(burst, 8, http.MethodGet)["200 fine"], burst)
			cancel := func(n int) {
				var running sync.WaitGroup
				for i := range n {
					ctx, leave := context.WithCancel(t.Context())
					leaving.Store(fmt.Sprint(i), leave)
					running.Go(func() { c.send(c.request(http.MethodGet, fmt.Sprint("/?", i), nil).WithContext(ctx)) })
				}
				running.Wait()
				expect(t, "the next answer", c.get("/").body, "fine")
			}
			for range 6 { // as a browser that leaves page after page
				cancel(streams / 2)
			}
			expect(t, "the requests held back", r.faults("too_many_cancels"), 0)
			eventually(t, "requests are held back", func() bool { cancel(streams); return r.faults("too_many_cancels") > 0 })
			cancel(streams)
			if n, limit := arrived.Load(), burst+2*streams+int64(time.Since(began).Seconds()*streams); n > limit {
				t.Errorf("%d cancelled requests reached the backend, more than %d", n, limit)
			}
			expect(t, "another client's answer", r.client(front).get("/").body, "fine")
			// An earlier listener on the port may have left some.
			expect(t, "whether sockets were left in TIME_WAIT", timeWaits(t, backend) > before, false)
		}
	}
	atOnce(t, tests)
}

// It is not parallel, because it looks at the whole process.
func TestIdleConnectionsHoldNoGoroutine(t *testing.T) {
	const n = 50
	r := newFixture(t)
	backend := rawServer(t, func(w rawConn) {
		for request, err := http.ReadRequest(w.reader); err == nil; request, err = http.ReadRequest(w.reader) {
			if request.Header.Get("Upgrade") != "" {
				w.send("HTTP/1.1 101 OK\r\nUpgrade: websocket\r\n\r\n")
				_, _ = w.reader.WriteTo(struct{ io.Writer }{w})
			}
			w.send("HTTP/1.1 204 OK\r\n\r\n")
		}
	})
	r.serve("", r.tlsKeys(), backend)
	dial := func() echoStream {
		secure := tls.Client(r.dial("").TCPConn, &tls.Config{RootCAs: r.ca.Roots, ServerName: "127.0.0.1"})
		return echoStream{t, secure, secure}
	}
	ask := func(conn echoStream, request string) int {
		fmt.Fprint(conn.to, request)
		return read(http.ReadResponse(bufio.NewReader(conn.from), nil)).status
	}
	var conns, tunnels []echoStream
	for i := range n {
		conns, tunnels = append(conns, dial()), append(tunnels, dial())
		expect(t, "the switch", ask(tunnels[i], upgrade), http.StatusSwitchingProtocols)
	}
	for range 2 {
		for i := range n {
			expect(t, "the status", ask(conns[i], postHead+"\r\n"), http.StatusNoContent)
			tunnels[i].exchange(strings.Repeat("long", 10_000))
		}
		eventually(t, "all are parked", func() bool {
			var stacks strings.Builder
			_ = pprof.Lookup("goroutine").WriteTo(&stacks, 1)
			return !strings.Contains(stacks.String(), "(*http1Conn).serve") && !strings.Contains(stacks.String(), "(*relay)")
		})
	}
}

func TestACutTunnelDoesNotLookComplete(t *testing.T) {
	t.Parallel()
	text, ended := strings.Repeat("x", 200_000), make(chan error, 1)
	// Both ends write in full and then reset.
	cut := func(w rawConn) {
		(&rawtcp.Stream{Socket: rawtcp.New(w.send(text).TCPConn)}).AwaitDelivery()
		_ = w.SetLinger(0)
		w.Close()
	}
	receive := func(w rawConn) error {
		if got, err := io.ReadAll(w.reader); string(got) != text || !errors.Is(err, syscall.ECONNRESET) {
			return fmt.Errorf("%d bytes came, and then %v", len(got), err) //nolint:errorlint // it may be nil
		}
		return nil
	}
	r := newFixture(t).serve("", "", rawServer(t, func(w rawConn) {
		request, _ := http.ReadRequest(w.reader)
		w.send("HTTP/1.1 101 OK\r\nUpgrade: websocket\r\nSec-WebSocket-Accept: a\r\n\r\n")
		if request.URL.Path == "/ws" {
			ended <- receive(w)
		} else {
			cut(w)
		}
	}))
	w, _ := r.webSocket()
	cut(w)
	check(t, <-ended)
	w = r.dial(strings.Replace(upgrade, "/ws", "/cut", 1))
	expect(t, "the switch", w.response().status, http.StatusSwitchingProtocols)
	check(t, receive(w))
}
