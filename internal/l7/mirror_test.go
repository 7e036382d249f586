package l7_test

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"example.com/fwd/internal/admin"
)

// serveMirrored applies pool app, whose copies go to pool shadow.
func (r *fixture) serveMirrored(mirrorKeys, backend, shadow string) *fixture {
	r.t.Helper()
	check(r.t, r.apply(fmt.Sprintf("app: {backends: [%s], http: {mirror: {pool: shadow, %s}}}, shadow: {%s}", backend, mirrorKeys, shadow), "pool: app, "+r.tlsKeys()))
	return r
}

func (r *fixture) awaitCopies(answered, failed, skipped uint64) {
	r.t.Helper()
	eventually(r.t, fmt.Sprintf("%d copies are answered, %d failed and %d skipped", answered, failed, skipped), func() bool {
		p := r.MustStatus().Pools[0].HTTP
		return p.MirrorAnswered == answered && p.MirrorFailed == failed && p.MirrorSkipped == skipped
	})
}

func TestAMirrorGetsWholeCopies(t *testing.T) {
	t.Parallel()
	for back := 1; back <= 2; back++ {
		copies := make(chan string, 1)
		shadow := server(t, func(w http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			copies <- fmt.Sprint(r.Method, r.RequestURI, r.Header.Get("X-Request-ID"), string(body), r.Trailer.Get("Sum"))
			fmt.Fprint(w, "dropped")
		})
		r := newFixture(t).serveMirrored("max_body_size: 40KiB", server(t, mirror), fmt.Sprintf("backends: [%s], http: {protocol: http%d}", shadow, back))
		var answered, skipped uint64
		for front := 1; front <= 3; front++ {
			c := r.client(front)
			for _, size := range []int{0, 5, 40 << 10, 40<<10 + 1} {
				for _, streamed := range []bool{false, true} {
					text := strings.Repeat("x", size)
					request := c.request(http.MethodPost, "/a?b", strings.NewReader(text))
					if streamed && size > 0 {
						request.ContentLength, request.Trailer = -1, http.Header{"Sum": {"7"}}
					}
					got := c.send(request).mirrored(t)
					expect(t, "whether the real body is whole", got.Body == text, true)
					if size > 40<<10 {
						skipped++
					} else {
						answered++
					}
					r.awaitCopies(answered, 0, skipped)
					if size <= 40<<10 {
						expect(t, "whether the copy is the same", <-copies == fmt.Sprint("POST/a?b", got.Header.Get("X-Request-ID"), text, request.Trailer.Get("Sum")), true)
					}
				}
			}
		}
	}
}

func TestASickMirrorCostsTheClientsNothing(t *testing.T) {
	t.Parallel()
	backend, release := server(t, named("real")), make(chan struct{})
	hung := "backends: [" + server(t, func(_ http.ResponseWriter, r *http.Request) {
		select {
		case <-release:
		case <-r.Context().Done():
		}
	}) + "]"
	r := newFixture(t).serveMirrored("timeout: 1h, max_active: 3", backend, hung)
	c := r.client(1)
	expect(t, "the answers beside a hung mirror", c.countResults(20, 4, http.MethodGet)["200 real"], 20)
	r.serveMirrored("timeout: 1h, max_active: 3, max_body_size: 1KiB", backend, hung)
	expect(t, "the answer after a reload", c.get("/").body, "real")
	r.awaitCopies(0, 0, 18)
	eventually(t, "three connections are held", func() bool { return r.MustStatus().Pools[1].Backends[0].HTTP.Connections == 3 })

	r.serveMirrored("timeout: 50ms", backend, hung)
	expect(t, "the answer beside a late mirror", c.get("/").body, "real")
	r.awaitCopies(0, 1, 18)
	expect(t, "the reason", r.MustStatus().Pools[1].Backends[0].HTTP.LastFailure.Reason, "no response in time")

	r.serveMirrored("", backend, "backends: ["+refusingAddress(t)+"], health: {initial_state: down}")
	expect(t, "the answers beside a dead mirror", c.countResults(20, 4, http.MethodGet)["200 real"], 20)
	r.awaitCopies(0, 21, 18)
	r.expectShown("mirrors 100% to shadow: 0 answered, 21 failed, 18 skipped")
	status := r.MustStatus()
	expect(t, "the node's state", status.Node.State, admin.Serving)
	expect(t, "the service's errors", status.Services[0].Errors(), 0)

	check(t, r.apply("app: {backends: ["+backend+"]}", "pool: app, "+r.tlsKeys()))
	close(release) // the first three copies have outlived their pool
	r.awaitCopies(3, 21, 18)
}

func TestAMirrorLeavesStreamsAloneAndTakesItsShare(t *testing.T) {
	t.Parallel()
	backend, shadow := server(t, echo), "backends: ["+server(t, named("shadow"))+"]"
	r := newFixture(t).serveMirrored("timeout: 50ms", backend, shadow)
	stream := r.client(2).openEchoStream()
	stream.exchange("before")
	r.awaitCopies(0, 0, 1)
	stream.exchange("after")
	stream.end()

	r.serveMirrored("share: 25%, max_active: 400", backend, shadow)
	r.client(1).countResults(400, 4, http.MethodGet)
	eventually(t, "about a quarter is copied", func() bool {
		p := r.MustStatus().Pools
		return p[1].HTTP.Active == 0 && 50 < p[0].HTTP.MirrorAnswered && p[0].HTTP.MirrorAnswered < 150
	})
}
