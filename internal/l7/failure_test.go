package l7_test

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"example.com/fwd/internal/lab/loopback"
)

func failing(hits *atomic.Int64) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		hits.Add(1)
		w.WriteHeader(http.StatusServiceUnavailable)
	}
}

// closeAfterRequest reads a request and closes without a response.
func closeAfterRequest(hits *atomic.Int64) func(rawConn) {
	return func(w rawConn) {
		if r, err := http.ReadRequest(w.reader); err == nil {
			_, _ = io.Copy(io.Discard, r.Body)
			hits.Add(1)
		}
	}
}

func TestRetriesStayWithinTheBudget(t *testing.T) {
	t.Parallel()
	var hits atomic.Int64
	r := newFixture(t).serve("http: {retries: {backoff: 1ms}}", "", server(t, failing(&hits)), server(t, failing(&hits)), rawServer(t, closeAfterRequest(&hits)), server(t, failing(&hits)))
	const offered, floor = 1000, 20
	began := time.Now()
	r.client(1).countResults(offered, 8, http.MethodGet)
	windows := 1 + int64(time.Since(began)/(9*time.Second))
	if load := hits.Load(); load > offered*12/10+windows*floor || load < offered*11/10 {
		t.Errorf("%d requests made a load of %d, want about a fifth more", offered, load)
	}
	expect(t, "the counted retries", int64(r.MustStatus().Pools[0].HTTP.Retries), hits.Load()-offered)
}

func TestRetryConditions(t *testing.T) {
	t.Parallel()
	var hits atomic.Int64
	good, large := server(t, mirror), strings.Repeat("0123456789", 20_000)
	refused, hangsUp, unavailable := refusingAddress(t), rawServer(t, closeAfterRequest(&hits)), server(t, failing(&hits))
	for i, test := range []struct {
		bad, protocol, method, body string
		failure                     int // the status of a request that went to bad first, if it is not retried
	}{
		{refused, "http1", "POST", large, 0},
		{refused, "http2", "POST", large, 0},
		{hangsUp, "http1", "POST", "small", 502},
		{hangsUp, "http1", "PUT", large[:50_000], 0},
		{hangsUp, "http1", "PUT", large, 502},
		{unavailable, "http1", "GET", "", 0},
		{unavailable, "http2", "PUT", "small", 0},
		{unavailable, "http2", "POST", "small", 503},
		{unavailable, "http1", "PUT", large, 503},
	} {
		c := newFixture(t).serve("passive: false, http: {protocol: "+test.protocol+"}", "", test.bad, good).client(1)
		failures := 0
		for range 4 {
			if got := c.send(c.request(test.method, "/", strings.NewReader(test.body))); got.status == test.failure && got.status != 0 {
				failures++
			} else if got.mirrored(t).Body != test.body {
				t.Errorf("case %d: the body did not arrive whole", i)
			}
		}
		expect(t, fmt.Sprint("the failures in case ", i), failures, min(test.failure, 2))
	}
}

func TestTimeoutsAreRetriedOnlyIfAsked(t *testing.T) {
	t.Parallel()
	stuck := server(t, func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
	for keys, want := range map[string]string{
		"":                                 "map[200 a:1 504 504 Gateway Timeout: response timeout\n:1]",
		"http: {retries: {when: timeout}}": "map[200 a:2]",
	} {
		withGrowingTimeout(t, func(limit time.Duration) error {
			r := newFixture(t).serve(keys, "routes: [{match: {path: /}, pool: app, response_timeout: "+limit.String()+"}]", stuck, server(t, named("a")))
			if got := fmt.Sprint(r.client(1).countResults(2, 1, http.MethodGet)); got != want {
				return fmt.Errorf("the results are %s, want %s", got, want)
			}
			return nil
		})
	}
}

const okResponse = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"

func TestAClosedIdleConnectionFailsNoRequest(t *testing.T) {
	t.Parallel()
	// The worst case: it closes when the next request is on its way.
	r := newFixture(t).serve("http: {retries: {attempts: 1}}", "", rawServer(t, func(w rawConn) {
		_, _ = http.ReadRequest(w.reader)
		w.send(okResponse)
		_, _ = w.reader.Peek(1)
	}))
	expect(t, "the results", fmt.Sprint(r.client(1).countResults(50, 4, http.MethodGet)), "map[200 ok:50]")
	expect(t, "the failures", r.MustStatus().Pools[0].Backends[0].HTTP.Failures, 0)

	// One that was closed earlier is noticed before anything is sent on it.
	closed := make(chan struct{})
	c := newFixture(t).serve("", "", rawServer(t, func(w rawConn) {
		_, _ = http.ReadRequest(w.reader)
		w.send(okResponse).Close()
		closed <- struct{}{}
	})).client(1)
	for range 10 {
		expect(t, "a POST", c.send(c.request(http.MethodPost, "/", nil)).body, "ok")
		<-closed
	}
}

func TestABackendsStreamLimitFailsNoRequest(t *testing.T) {
	t.Parallel()
	g := &blockingBackend{open: make(chan struct{})}
	backend := tunedServer(t, g.serve, func(s *http.Server) { s.HTTP2 = &http.HTTP2Config{MaxConcurrentStreams: 2} })
	c, results := newFixture(t).serve("http: {protocol: http2}", "", backend).client(1), make(chan map[string]int, 1)
	go func() { results <- c.countResults(24, 24, http.MethodPost) }()
	eventually(t, "all are at the backend", func() bool { return g.arrived.Load() == 24 })
	close(g.open)
	expect(t, "the results", fmt.Sprint(<-results), "map[200 :24]")
}

func TestBadResponsesDoNotReachClients(t *testing.T) {
	t.Parallel()
	for text, want := range map[string]string{
		okResponse + "HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nextra":       "200 ok",
		"HTTP/1.1 200 OK\r\nContent-Length: 2\r\nContent-Length: 3\r\n\r\nok":  "502 502 Bad Gateway: backend failed\n",
		"HTTP/1.1 101 OK\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n": "502 502 Bad Gateway: backend failed\n",
		strings.Repeat("HTTP/1.1 100 Continue\r\n\r\n", 20) + okResponse:       "502 502 Bad Gateway: backend failed\n",
	} {
		c := newFixture(t).serve("", "", rawServer(t, func(w rawConn) {
			for _, err := http.ReadRequest(w.reader); err == nil; _, err = http.ReadRequest(w.reader) {
				w.send(text)
			}
		})).client(1)
		expect(t, fmt.Sprintf("the results of %q", text), c.countResults(3, 1, http.MethodGet)[want], 3)
	}
}

func TestARepairedResponseEndsItsConnection(t *testing.T) {
	t.Parallel()
	for text, connections := range map[string]int64{
		okResponse: 1,
		"HTTP/1.1 200 OK\r\nContent-Length: 7\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n": 3,
		"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0 \r\n\r\n":                     3,
	} {
		var accepted atomic.Int64
		c := newFixture(t).serve("", "", rawServer(t, func(w rawConn) {
			accepted.Add(1)
			for _, err := http.ReadRequest(w.reader); err == nil; _, err = http.ReadRequest(w.reader) {
				w.send(text)
			}
		})).client(1)
		expect(t, fmt.Sprintf("the results of %q", text), c.countResults(3, 1, http.MethodGet)["200 ok"], 3)
		expect(t, fmt.Sprintf("the connections for %q", text), accepted.Load(), connections)
	}
}

func TestALoneBackendIsRetriedWhileItRestarts(t *testing.T) {
	t.Parallel()
	for _, protocol := range []string{"http1", "http2"} {
		withGrowingTimeout(t, func(limit time.Duration) error {
			address, results := loopback.FreeAddress(t), make(chan map[string]int, 1)
			r := newFixture(t).serve(fmt.Sprintf("http: {protocol: %s, connect_timeout: %s, retries: {budget: 0, floor: 0}}", protocol, limit), "", address)
			go func() { results <- r.client(1).countResults(4, 4, http.MethodPost) }()
			eventually(t, "the requests have been refused", func() bool { return r.MustStatus().Pools[0].HTTP.Retries >= 4 })
			listener, err := net.Listen("tcp", address)
			check(t, err)
			backend := &http.Server{Handler: named("back"), Protocols: new(http.Protocols)}
			backend.Protocols.SetHTTP1(true)
			backend.Protocols.SetUnencryptedHTTP2(true)
			go func() { _ = backend.Serve(listener) }()
			defer backend.Close()
			if got := <-results; got["200 back"] != 4 {
				return fmt.Errorf("the results are %v", got)
			}
			return nil
		})
	}
}

func TestAClientThatGivesUpOnALoneBackendCountsAsFailed(t *testing.T) {
	t.Parallel()
	r := newFixture(t).serve("http: {retries: {attempts: 10}}", "", refusingAddress(t))
	conn := r.dial("GET / HTTP/1.1\r\nHost: a\r\n\r\n")
	eventually(t, "it waits for a retry", func() bool { return r.MustStatus().Pools[0].HTTP.Retries > 0 })
	check(t, conn.SetLinger(0))
	conn.Close()
	eventually(t, "the fault is the backend's", func() bool { return r.faults("connect_failed") == 1 })
	expect(t, "the 5xx", r.MustStatus().Services[0].HTTP.Responses["5xx"], 1)
}

// heavyBackend is a backend that gets a test's first attempts.
func heavyBackend(address string) string { return `{address: "` + address + `", weight: 1000}` }

func TestAHedgeWinsAndTheLoserIsCancelled(t *testing.T) {
	t.Parallel()
	var cancelled atomic.Int64
	arrived := make(chan struct{}, 1)
	stuck := server(t, func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		arrived <- struct{}{}
		<-r.Context().Done()
		cancelled.Add(1)
	})
	r := newFixture(t).serve("http: {hedge: 1ms}", "", heavyBackend(stuck), server(t, func(w http.ResponseWriter, r *http.Request) {
		<-arrived
		mirror(w, r)
	}))
	for range 2 {
		expect(t, "the body", r.dial("PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 4\r\n\r\nbody").response().mirrored(t).Body, "body")
	}
	eventually(t, "the losers are cancelled", func() bool { return cancelled.Load() == 2 })
	status := r.MustStatus().Pools[0]
	expect(t, "hedges, and those that won", fmt.Sprint(status.HTTP.Hedges, status.HTTP.HedgesWon), "2 2")
	expect(t, "the failures", status.Backends[0].HTTP.Failures+status.Backends[1].HTTP.Failures, 0)
}

// A body that streams must have arrived by the time of the hedge.
func TestAStreamedBodyIsHedged(t *testing.T) {
	t.Parallel()
	stuck, good := server(t, new(blockingBackend).serve), server(t, mirror)
	withGrowingTimeout(t, func(limit time.Duration) error {
		c := newFixture(t).serve("http: {hedge: "+limit.String()+"}", "", heavyBackend(stuck), good).client(2)
		c.Timeout = 3 * limit
		got := c.send(c.request(http.MethodPut, "/", strings.NewReader("body")))
		if got.status == 0 {
			return errors.New(got.body)
		}
		expect(t, "the body", got.mirrored(t).Body, "body")
		return nil
	})
}

func TestHedgeConditions(t *testing.T) {
	t.Parallel()
	for _, test := range []struct{ floor, hedges, refused uint64 }{{20, 1, 0}, {0, 0, 1}} {
		g := &blockingBackend{open: make(chan struct{})}
		r := newFixture(t).serve(fmt.Sprintf("http: {hedge: 1ms, retries: {budget: 0, floor: %d}}", test.floor), "", server(t, g.serve), server(t, g.serve), server(t, g.serve))
		// The POST's delay is over before the GET's.
		post := r.dial("POST / HTTP/1.1\r\nHost: a\r\n\r\n")
		eventually(t, "the POST is at a backend", func() bool { return g.arrived.Load() > 0 })
		get := r.dial("GET / HTTP/1.1\r\nHost: a\r\n\r\n")
		eventually(t, "the GET's delay is over", func() bool {
			return g.arrived.Load() >= int64(2+test.hedges) && r.MustStatus().Pools[0].HTTP.OverBudget >= test.refused
		})
		close(g.open)
		expect(t, "the statuses", fmt.Sprint(post.response().status, get.response().status), "200 200")
		counts := r.MustStatus().Pools[0].HTTP
		expect(t, "hedges, and those refused", fmt.Sprint(counts.Hedges, counts.OverBudget), fmt.Sprint(test.hedges, test.refused))
	}
}

func TestHedgeDelayFollowsP95(t *testing.T) {
	t.Parallel()
	var stall atomic.Bool
	handler := func(_ http.ResponseWriter, r *http.Request) {
		if stall.CompareAndSwap(true, false) {
			<-r.Context().Done()
		}
	}
	c := newFixture(t).serve("http: {hedge: p95}", "", server(t, handler), server(t, handler)).client(1)
	c.countResults(100, 1, http.MethodGet)
	stall.Store(true)
	expect(t, "the status of a stalled request", c.get("/").status, http.StatusOK)
}

func TestConsecutiveFailuresEjectUpToTheCap(t *testing.T) {
	t.Parallel()
	var hits atomic.Int64
	bad := server(t, failing(&hits))
	r := newFixture(t).serve("passive: {failures: 3, ejection_time: 400ms}", "", bad, server(t, named("a")))
	c := r.client(1)
	for _, length := range []string{"400ms", "800ms"} {
		eventually(t, "it is ejected for "+length, func() bool {
			c.send(c.request(http.MethodPost, "/", nil))
			return strings.Contains(fmt.Sprint(r.backend(bad).Transitions), "ejected for "+length+": 3 requests failed in a row, the last with: status 503")
		})
	}

	r = newFixture(t).serve("passive: {ejection_time: 5m}", "", bad, refusingAddress(t), refusingAddress(t), refusingAddress(t))
	r.client(1).countResults(100, 1, http.MethodPost)
	states := map[string]int{}
	for _, b := range r.MustStatus().Pools[0].Backends {
		states[b.State]++
	}
	expect(t, "the states when all fail", fmt.Sprint(states), "map[ejected:2 up:2]")
}

func TestALowSuccessRateEjects(t *testing.T) {
	t.Parallel()
	var turn atomic.Int64
	flaky := server(t, func(w http.ResponseWriter, _ *http.Request) {
		if turn.Add(1)%2 == 0 {
			w.WriteHeader(http.StatusInternalServerError)
		}
	})
	r := newFixture(t).serve("passive: {ejection_time: 5m}, http: {success_rate: {interval: 1s, min_requests: 4, min_backends: 3, deviations: 1}}", "", flaky, server(t, named("a")), server(t, named("b")))
	c := r.client(1)
	eventually(t, "it is ejected", func() bool {
		c.countResults(9, 1, http.MethodGet)
		return r.backend(flaky).State == "ejected"
	})
	r.reconfigure("") // a reload makes sure that the tier has seen the ejection
	expect(t, "the failures since", c.countResults(20, 1, http.MethodGet)["500 "], 0)
}

// blockingBackend is a backend that holds requests until it is opened.
type blockingBackend struct {
	arrived atomic.Int64
	open    chan struct{}
	from    sync.Map
}

func (g *blockingBackend) serve(_ http.ResponseWriter, r *http.Request) {
	g.from.Store(r.RemoteAddr, true)
	g.arrived.Add(1)
	select {
	case <-g.open:
	case <-r.Context().Done():
	}
}

func (g *blockingBackend) connections() (n int) {
	for range g.from.Range {
		n++
	}
	return n
}

func TestLimitsAndBreakers(t *testing.T) {
	t.Parallel()
	for _, test := range []struct {
		keys                         string
		inside, pending, connections int
		refusal                      string
	}{
		{"breakers: {active: 3}", 3, 0, 3, "too many active"},
		{"max_connections: 2, breakers: {pending: 3}", 2, 3, 2, "too many pending"},
		{"protocol: http2, max_connections: 3, max_streams: 2, breakers: {pending: 4}", 6, 4, 3, "too many pending"},
	} {
		g := &blockingBackend{open: make(chan struct{})}
		r := newFixture(t).serve("http: {connect_timeout: 20s, "+test.keys+"}", "", server(t, g.serve))
		c, held, results := r.client(1), test.inside+test.pending, make(chan map[string]int, 1)
		go func() { results <- c.countResults(held, held, http.MethodGet) }()
		eventually(t, "the pool is full with "+test.keys, func() bool {
			return int(g.arrived.Load()) == test.inside && r.MustStatus().Pools[0].HTTP.Pending == test.pending
		})
		expect(t, "the refusal", c.get("/").body, "503 Service Unavailable: "+test.refusal+"\n")
		close(g.open)
		expect(t, "the requests that were held", (<-results)["200 "], held)
		expect(t, "the connections with "+test.keys, g.connections(), test.connections)
	}
}

func TestTheRetryBreaker(t *testing.T) {
	t.Parallel()
	g := &blockingBackend{open: make(chan struct{})}
	c := newFixture(t).serve("http: {breakers: {retries: 1}}", "", heavyBackend(refusingAddress(t)), server(t, g.serve)).client(1)
	go c.get("/")
	eventually(t, "one retry is under way", func() bool { return g.arrived.Load() == 1 })
	expect(t, "the refusal", c.get("/").body, "503 Service Unavailable: too many retries\n")
}

func TestConnectionsAreReusedUntilIdleOrOld(t *testing.T) {
	t.Parallel()
	for _, protocol := range []string{"http1", "http2"} {
		backend := server(t, mirror)
		r := newFixture(t).serve("http: {protocol: "+protocol+"}", "", backend)
		c := r.client(1)
		var first string
		// This may take several tries, since a connection is not reused if its body's goroutine is slow to finish.
		eventually(t, "a connection is reused after a body", func() bool {
			first = c.send(c.request(http.MethodPost, "/", unknownLength("a"))).mirrored(t).From
			return c.get("/").mirrored(t).From == first
		})
		r.serve("http: {protocol: "+protocol+"}", "request_headers: {remove: X}", backend)
		expect(t, "the connection after a reload", c.get("/").mirrored(t).From, first)

		r.serve("http: {max_age: 200ms, protocol: "+protocol+"}", "", backend)
		first = c.get("/").mirrored(t).From
		eventually(t, "a busy connection is replaced", func() bool { return c.get("/").mirrored(t).From != first })
		r.serve("http: {idle_timeout: 50ms, protocol: "+protocol+"}", "", backend)
		c.get("/")
		eventually(t, "an idle one is closed", func() bool { return r.backend(backend).HTTP.Connections == 0 })
	}
}
