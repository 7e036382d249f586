package l7_test

import (
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
)

func TestBytesCountWhileTheyStream(t *testing.T) {
	eachVersionPair(t, "", echo, func(t *testing.T, r *fixture, c client, _ int) {
		stream := c.openEchoStream()
		stream.exchange("hello")
		eventually(t, "the bytes of an open request", func() bool {
			status := r.MustStatus()
			s, b := status.Services[0], status.Pools[0].Backends[0]
			return s.BytesIn == 5 && s.BytesOut == 5 && b.BytesIn == 5 && b.BytesOut == 5
		})
		stream.end()
	})
}

func TestRouteCountersFollowTheirRouteThroughAReload(t *testing.T) {
	const api = "{name: api, match: {prefix: /api, query: {key: hunter2}}, respond: {status: 503}}"
	r := newFixture(t).serve("", "routes: ["+api+"]", server(t, named("a")))
	c := r.client(1)
	c.send(c.request("POST", "/", strings.NewReader("body")))
	c.get("/api?key=hunter2")
	r.reconfigure("routes: [{match: {host: a.test}, pool: app}, " + api + "]")
	c.get("/api?key=hunter2")
	status := r.MustStatus()
	expect(t, "the routes", fmt.Sprint(status.Services[0].HTTP.Routes), "[{1 host a.test [{app 1}] 0 0 0 [] 0} {api prefix /api, query key [] 503 2 2 [] 0} {default  [{app 1}] 0 1 0 [] 0}]")
	expect(t, "the backend's bytes", status.Pools[0].Backends[0].BytesIn, 4)
}

func TestOnlyASuccessHidesAFailure(t *testing.T) {
	var broken atomic.Bool
	closed, other := refusingAddress(t), server(t, func(w http.ResponseWriter, _ *http.Request) {
		if broken.Load() {
			w.WriteHeader(http.StatusBadGateway)
		}
	})
	r := newFixture(t).serve("policy: round_robin, passive: false", "", closed, other)
	c := r.client(1)
	c.countResults(4, 1, "GET")
	expect(t, "failing", r.backend(closed).HTTP.Failing, true)
	broken.Store(true)
	c.get("/")
	expect(t, "the backend's hidden failures", r.backend(closed).HTTP.HiddenFailures, 2)
	expect(t, "the service's", r.MustStatus().Services[0].HTTP.HiddenFailures, 2)
	expect(t, "failing after one error", r.backend(other).HTTP.Failing, false)
	c.get("/")
	expect(t, "failing after two", r.backend(other).HTTP.Failing, true)
	broken.Store(false)
	c.countResults(10, 1, "GET")
	expect(t, "failing after successes", r.backend(other).HTTP.Failing, false)
}
