package l7_test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

// unknownLength hides a body's length from net/http.
func unknownLength(text string) io.Reader { return io.MultiReader(strings.NewReader(text)) }

func TestRequestsArriveAsSent(t *testing.T) {
	eachVersionPair(t, "", mirror, func(t *testing.T, _ *fixture, c client, _ int) {
		got := c.get("/a/../b%2Fc%7e?q=%2e.&&x", "X-Twice", "1", "X-Twice", "2", "Host", "Example.com:8443")
		s := got.mirrored(t)
		expect(t, "the target", s.Target, "/b%2Fc~?q=%2e.&&x")
		expect(t, "the host", s.Host, "Example.com:8443")
		expect(t, "a repeated field", fmt.Sprint(s.Header["X-Twice"]), "[1 2]")
		expect(t, "the length of a GET", s.Length, 0)
		expect(t, "the scheme", s.Header.Get("X-Forwarded-Proto"), "https")
		expect(t, "the returned ID", got.header.Get("X-Request-Id"), s.Header.Get("X-Request-Id"))
		expect(t, "Alt-Svc", got.header.Get("Alt-Svc"), `h3=":8443"; ma=86400`)
		for _, body := range []string{"", "small", strings.Repeat("0123456789", 30_000)} {
			for _, reader := range []io.Reader{strings.NewReader(body), unknownLength(body)} {
				again := c.send(c.request(http.MethodPost, "/", reader)).mirrored(t)
				expect(t, "the body's arrival", again.Body == body, true)
			}
		}
		head := c.send(c.request(http.MethodHead, "/", nil))
		expect(t, "HEAD", fmt.Sprint(head.status, head.body), "200")
	})
}

func TestBodilessResponses(t *testing.T) {
	eachVersionPair(t, "", func(w http.ResponseWriter, r *http.Request) {
		w.WriteHeader(map[string]int{"/200": 200, "/204": 204, "/304": 304}[r.URL.Path])
	}, func(t *testing.T, _ *fixture, c client, _ int) {
		for _, status := range []string{"204", "304", "200", "204"} {
			got := c.get("/" + status)
			expect(t, "the response", fmt.Sprint(got.status, got.body, got.header["Content-Type"]), status+"[]")
		}
	})
}

// In these responses Content-Length would describe another response's body, which fwd does not know.
func TestNoLengthIsMadeUpForHeadOrNotModified(t *testing.T) {
	const routes = "routes: [{match: {path: /own}, respond: {status: 304}}]"
	eachVersionPair(t, routes, func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet {
			w.WriteHeader(http.StatusNotModified)
		}
	}, func(t *testing.T, _ *fixture, c client, _ int) {
		for _, got := range []result{c.get("/"), c.get("/own"), c.send(c.request(http.MethodHead, "/", nil))} {
			if length := got.header["Content-Length"]; got.status == 0 || length != nil {
				t.Errorf("status %d %s, Content-Length %q", got.status, got.body, length)
			}
		}
	})
}

func TestAResponseWithoutADateGetsOne(t *testing.T) {
	const stated = "Sun, 06 Nov 1994 08:49:37 GMT"
	eachVersionPair(t, "", func(w http.ResponseWriter, r *http.Request) {
		w.Header()["Date"] = r.Header["Date"]
	}, func(t *testing.T, _ *fixture, c client, _ int) {
		_, err := http.ParseTime(c.get("/").header.Get("Date"))
		check(t, err)
		expect(t, "the backend's own", fmt.Sprint(c.get("/", "Date", stated).header["Date"]), "["+stated+"]")
	})
}

func TestTrailersPassBothWays(t *testing.T) {
	eachVersionPair(t, "", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Trailer", "Announced")
		mirror(w, r)
		w.Header().Set("Announced", "yes")
		w.Header().Set(http.TrailerPrefix+"Unannounced", "too")
	}, func(t *testing.T, _ *fixture, c client, _ int) {
		request := c.request(http.MethodPost, "/", unknownLength("body"))
		request.Trailer = http.Header{"Sum": {"42"}, "X-Real-Ip": {"192.0.2.1"}}
		got := c.send(request)
		expect(t, "the request's trailer", got.mirrored(t).Trailer.Get("Sum")+got.mirrored(t).Trailer.Get("X-Real-Ip"), "42")
		expect(t, "the response's trailer", got.trailer.Get("Announced")+got.trailer.Get("Unannounced"), "yestoo")
	})
}

// Each piece must come back before the next is sent, as server-sent events must.
func TestBodiesStreamBothWaysAtOnce(t *testing.T) {
	eachVersionPair(t, "", echo, func(_ *testing.T, _ *fixture, c client, _ int) {
		stream := c.openEchoStream()
		stream.exchange("one")
		stream.exchange("two")
		stream.end()
	})
}

func TestAQuietStreamIsNotASlowClient(t *testing.T) {
	eachVersionPair(t, "", echo, func(t *testing.T, r *fixture, _ client, front int) {
		keys := r.tlsKeys()
		withGrowingTimeout(t, func(limit time.Duration) error {
			r.reconfigure(keys + ", timeouts: {body: " + limit.String() + "}")
			body, to := io.Pipe()
			go func() {
				fmt.Fprint(to, "one")
				time.Sleep(2 * limit)
				fmt.Fprint(to, "two")
				to.Close()
			}()
			defer body.Close()
			c := r.client(front)
			if got := c.send(c.request(http.MethodPost, "/", body)); got.body != "onetwo" {
				return fmt.Errorf("the echo is %d %s", got.status, got.body)
			}
			return nil
		})
	})
}

func TestInterimResponsesArePassedOn(t *testing.T) {
	eachVersionPair(t, "", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Link", "</a.css>")
		w.WriteHeader(http.StatusEarlyHints)
		w.Header().Del("Link")
		fmt.Fprint(w, "page")
	}, func(t *testing.T, _ *fixture, c client, _ int) {
		hints := make(chan string, 4)
		got := c.send(c.request(http.MethodGet, "/", nil).WithContext(httptrace.WithClientTrace(t.Context(), &httptrace.ClientTrace{
			Got1xxResponse: func(status int, header textproto.MIMEHeader) error {
				hints <- fmt.Sprint(status, header.Get("Link"))
				return nil
			},
		})))
		expect(t, "the final response", got.body+got.header.Get("Link"), "page")
		close(hints)
		expect(t, "the hint", <-hints, "103</a.css>")
	})
}

func TestTheBackendDecidesOnContinue(t *testing.T) {
	t.Parallel()
	for _, protocol := range []string{"http1", "http2"} {
		r := newFixture(t).serve("http: {protocol: "+protocol+"}", "", server(t, func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/no" {
				w.WriteHeader(http.StatusUnauthorized)
				return
			}
			mirror(w, r)
		}))
		const head = " HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 4\r\n\r\n"
		// A backend that takes more than a second does not get to decide.
		eventually(t, "the first answer to an unwanted body is the backend's", func() bool {
			return r.dial("PUT /no"+head).response().status == http.StatusUnauthorized
		})
		w := r.dial("PUT /" + head)
		expect(t, "the first answer to a wanted body", w.response().status, http.StatusContinue)
		expect(t, "the body", w.send("body").response().mirrored(t).Body, "body")
	}
}

func TestABrokenResponseDoesNotLookComplete(t *testing.T) {
	eachVersionPair(t, "", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, "half")
		_ = http.NewResponseController(w).Flush()
		panic(http.ErrAbortHandler)
	}, func(t *testing.T, _ *fixture, c client, _ int) {
		if got := c.get("/"); got.status == http.StatusOK {
			t.Errorf("the client took %q for a whole response", got.body)
		}
	})
}

func TestAClientDisconnectIsNoBackendFailure(t *testing.T) {
	eachVersionPair(t, "", func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }, func(t *testing.T, r *fixture, c client, _ int) {
		ctx, leave := context.WithCancel(t.Context())
		defer leave()
		for range 6 {
			go c.send(c.request(http.MethodGet, "/", nil).WithContext(ctx))
		}
		eventually(t, "all are at the backend", func() bool { return r.MustStatus().Pools[0].Backends[0].OpenFlows == 6 })
		leave()
		eventually(t, "all have ended", func() bool { return r.faults("client_gone") == 6 })
		expect(t, "the failures", r.MustStatus().Pools[0].Backends[0].HTTP.Failures, 0)
	})
}

// A client that stops reading must block the backend, or fwd would buffer the response.
func TestMemoryIsBounded(t *testing.T) {
	const bound = 48 << 20 // mostly the kernel's buffers of four sockets
	eachVersionPair(t, "timeouts: {body: 500ms}", func(w http.ResponseWriter, _ *http.Request) {
		piece := make([]byte, 64<<10)
		for sent := 0; sent < bound; sent += len(piece) {
			if _, err := w.Write(piece); err != nil {
				return
			}
		}
		t.Error("the backend could send without end to a client that does not read")
	}, func(t *testing.T, r *fixture, c client, _ int) {
		// On a busy machine the client may be dropped before it has the head.
		if response, err := c.Do(c.request(http.MethodGet, "/", nil)); err == nil {
			defer response.Body.Close()
		}
		eventually(t, "the client is dropped", func() bool { return r.faults("slow_client")+r.faults("client_gone") > 0 })
	})
}

const upgrade = "GET /ws HTTP/1.1\r\nHost: a\r\nConnection: keep-alive, Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Key: k\r\n\r\n"

// webSocket echoes, and sends a final message after its client has half-closed.
func webSocket(w http.ResponseWriter, r *http.Request) {
	if r.Header.Get("Upgrade") != "websocket" {
		echo(w, r)
		return
	}
	conn, buffered, _ := http.NewResponseController(w).Hijack()
	defer conn.Close()
	fmt.Fprint(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Accept: a\r\n\r\n")
	_, _ = io.Copy(conn, buffered)
	time.Sleep(400 * time.Millisecond) // longer than it takes to notice a hangup
	fmt.Fprint(conn, "last word")
}

func (r *fixture) webSocket() (rawConn, echoStream) {
	w := r.dial(upgrade)
	got := w.response()
	expect(r.t, "the switch", fmt.Sprint(got.status, got.header.Get("Upgrade"), got.header.Get("Sec-WebSocket-Accept")), "101websocketa")
	return w, echoStream{r.t, w, w.reader}
}

func TestWebSocketWithHalfClose(t *testing.T) {
	t.Parallel()
	for _, protocol := range []string{"http1", "http2"} {
		w, stream := newFixture(t).serve("http: {protocol: "+protocol+"}", "", server(t, webSocket)).webSocket()
		stream.exchange("hello")
		stream.exchange(strings.Repeat("long", 10_000))
		check(t, w.CloseWrite())
		expect(t, "what follows the half-close", w.readToEOF(), "last word")
	}
}

func TestAnyUpgradePasses(t *testing.T) {
	t.Parallel()
	r := newFixture(t).serve("", "", rawServer(t, func(w rawConn) {
		request, err := http.ReadRequest(w.reader)
		if err != nil {
			return
		}
		// It switches before it has read the body, and then echoes that too.
		w.send("HTTP/1.1 101 UPGRADED\r\nConnection: Upgrade\r\nUpgrade: " + request.URL.Path[1:] + "\r\n\r\n")
		_, _ = io.Copy(w, io.MultiReader(request.Body, w.reader))
	}))
	ask := func(chosen, offered, rest string) rawConn {
		return r.dial("POST /" + chosen + " HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: " + offered + "\r\n" + rest)
	}
	large := strings.Repeat("x", 50_000)
	for _, c := range []struct{ chosen, offered, rest, echo string }{
		{"tcp", "tcp", "Content-Length: 2\r\n\r\n{}", "{}"},
		{"tcp", "tcp", "Content-Length: 50000\r\n\r\n" + large, large},
		{"tcp", "tcp", "Transfer-Encoding: chunked\r\n\r\n2\r\n{}\r\n0\r\n\r\n", "{}"},
		{"SPDY/3.1", "SPDY/3.1", "\r\n", ""},
		{"b", "h2c, a\r\nUpgrade: B", "\r\n", ""},
	} {
		w := ask(c.chosen, c.offered, c.rest+"early ")
		got := w.response()
		expect(t, "the switch", fmt.Sprint(got.status, got.header["Upgrade"]), "101 ["+c.chosen+"]")
		check(t, w.send("late").CloseWrite())
		expect(t, "the echo after "+c.offered, w.readToEOF() == c.echo+"early late", true)
	}
	for chosen, offered := range map[string]string{"h2c": "tcp, h2c", "tcp,h2c": "tcp", "other": "tcp", "": "tcp"} {
		expect(t, "a switch to "+chosen, ask(chosen, offered, "\r\n").response().status, http.StatusBadGateway)
	}
}

func TestNoUpgradeCarriesRequestsPastTheRoutes(t *testing.T) {
	t.Parallel()
	r := newFixture(t).serve("", "", server(t, mirror))
	for _, offer := range []string{
		"h2c", "H2C", "h2c/1", "h2c-14", "\"h2c\"", "h2c;q=1", "a h2c", "a/h2c", ",\th2c ,", "h2c\r\nUpgrade: h2c", "h2", "h2-16", "HTTP/2.0", "TLS/1.2, HTTP/1.1",
	} {
		for rest, want := range map[string]string{"": "[] []", ", tcp": "[tcp] [Upgrade]"} {
			s := r.dial("GET / HTTP/1.1\r\nHost: a\r\nConnection: Upgrade, HTTP2-Settings, X-Hop, X-Real-IP\r\nUpgrade: " + offer + rest + "\r\nHTTP2-Settings: x\r\nX-Hop: 1\r\n\r\n").response().mirrored(t)
			expect(t, "what is left of "+offer+rest, fmt.Sprint(s.Header["Upgrade"], s.Header["Connection"]), want)
			expect(t, "the fields that Connection names", s.Header.Get("Http2-Settings")+s.Header.Get("X-Hop")+s.Header.Get("X-Real-Ip"), "127.0.0.1")
		}
	}
}

func TestPipeliningAndHTTP10(t *testing.T) {
	t.Parallel()
	r := newFixture(t).serve("", "", server(t, echo))
	w := r.dial("POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 3\r\n\r\none" + "POST / HTTP/1.0\r\nContent-Length: 3\r\n\r\ntwo")
	expect(t, "the first response", w.response().body, "one")
	if rest := w.readToEOF(); !strings.HasSuffix(rest, "\r\n\r\ntwo") {
		t.Errorf("an HTTP/1.0 client got %q", rest)
	}
}

func TestAmbiguousRequestsReachNoBackend(t *testing.T) {
	t.Parallel()
	var reached atomic.Int32
	r := newFixture(t).serve("", "", server(t, func(http.ResponseWriter, *http.Request) { reached.Add(1) }))
	for _, text := range []string{
		"POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
		"GET http://b/ HTTP/1.1\r\nHost: a\r\n\r\n",
	} {
		w := r.dial(text + "GET / HTTP/1.1\r\nHost: a\r\n\r\n")
		expect(t, "the status", w.response().status, http.StatusBadRequest)
		expect(t, "what follows", w.readToEOF(), "")
	}
	expect(t, "the requests that got through", reached.Load(), 0)
	expect(t, "a broken chunk", newFixture(t).serve("", "", server(t, mirror)).
		dial("POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nab\r\n").response().status, http.StatusBadRequest)
}

const postHead = "POST / HTTP/1.1\r\nHost: a\r\n"

func TestSlowClients(t *testing.T) {
	t.Parallel()
	withGrowingTimeout(t, func(limit time.Duration) error {
		r := newFixture(t).serve("", fmt.Sprintf("idle_timeout: %s, timeouts: {header: %[1]s, body: %[1]s}", limit), server(t, mirror))
		var got []int
		for _, w := range []rawConn{
			r.dial(""), r.dial("\r\n"), r.dial(postHead), r.dial(postHead + "Content-Length: 5\r\n\r\nab"),
			r.dial(postHead + "\r\n"), r.dial(postHead + "\r\n" + "\r\n"), // an empty line begins no request
		} {
			got = append(got, w.response().status)
			expect(t, "what follows", w.readToEOF(), "")
		}
		expect(t, "the backend's failures", r.MustStatus().Pools[0].Backends[0].HTTP.Failures, 0)
		if want := []int{0, 0, http.StatusRequestTimeout, http.StatusRequestTimeout, http.StatusOK, http.StatusOK}; !slices.Equal(got, want) {
			return fmt.Errorf("the statuses are %v, want %v", got, want)
		}
		return nil
	})
}

func TestLargeRequests(t *testing.T) {
	t.Parallel()
	r := newFixture(t).serve("", "max_header_size: 1KiB, max_body_size: 10", server(t, mirror))
	for rest, status := range map[string]int{
		"X: " + strings.Repeat("x", 2000) + "\r\n\r\n":              http.StatusRequestHeaderFieldsTooLarge,
		"Content-Length: 11\r\n\r\n":                                http.StatusRequestEntityTooLarge,
		"Transfer-Encoding: chunked\r\n\r\nb\r\n0123456789a\r\n":    http.StatusRequestEntityTooLarge,
		"Connection: close\r\nContent-Length: 10\r\n\r\n0123456789": http.StatusOK,
	} {
		w := r.dial(postHead + rest)
		expect(t, "the status", w.response().status, status)
		expect(t, "what follows", w.readToEOF(), "")
	}
	expect(t, "the backend's failures", r.MustStatus().Pools[0].Backends[0].HTTP.Failures, 0)
}

func TestConnectionsAreLimited(t *testing.T) {
	t.Parallel()
	r := newFixture(t).serve("", "max_connections: 1", server(t, named("a")))
	const get = "GET / HTTP/1.1\r\nHost: a\r\n\r\n"
	first := r.dial(get)
	expect(t, "the first", first.response().body, "a")
	expect(t, "the second", r.dial(get).readToEOF(), "")
	first.Close()
	eventually(t, "there is room again", func() bool { return r.dial(get).response().body == "a" })
}

func TestAnIdleStreamTimesOut(t *testing.T) {
	t.Parallel()
	r := newFixture(t).serve("", "timeouts: {stream: 300ms}", server(t, webSocket))
	w, _ := r.webSocket()
	expect(t, "what follows", w.readToEOF(), "")
	if _, err := io.ReadAll(r.client(2).openEchoStream().from); err == nil {
		t.Error("a stream that timed out ended as if it were complete")
	}
	eventually(t, "both are counted", func() bool { return r.faults("stream_timeout") == 2 })
}
