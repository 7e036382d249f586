package l7_test

import (
	"fmt"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestOnlyTheStatusesOfASickBackendEjectIt(t *testing.T) {
	t.Parallel()
	page := func(w http.ResponseWriter, r *http.Request) {
		status, _ := strconv.Atoi(r.URL.Path[1:])
		w.WriteHeader(status)
	}
	for _, test := range []struct{ keys, harmless, sick string }{{"", "500", "503"}, {"failure_statuses: [500]", "503", "500"}} {
		first := server(t, page)
		r := newFixture(t).serve("passive: {ejection_time: 5m}, http: {"+test.keys+"}", "", heavyBackend(first), server(t, page))
		c := r.client(1)
		for range 20 {
			c.send(c.request(http.MethodPost, "/"+test.harmless, nil))
		}
		eventually(t, "it is ejected", func() bool {
			c.send(c.request(http.MethodPost, "/"+test.sick, nil))
			return r.backend(first).State == "ejected"
		})
		if history := fmt.Sprint(r.backend(first).Transitions); !strings.Contains(history, "the last with: status "+test.sick) {
			t.Errorf("with %q, the backend was ejected for something else: %s", test.keys, history)
		}
	}
}

// The backend resets the stream at the deadline, as gRPC's servers do.
func TestAClientsDeadlineCountsAgainstNobody(t *testing.T) {
	t.Parallel()
	r := newFixture(t).serve("http: {protocol: http2}", "", server(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/stream" {
			w.(http.Flusher).Flush()
		}
		time.Sleep(5 * time.Millisecond)
		panic(http.ErrAbortHandler)
	}))
	c := r.client(2)
	call := func(path, timeout string) result {
		return c.send(c.request(http.MethodPost, path, strings.NewReader("call"), "Content-Type", "application/grpc", "TE", "trailers", "Grpc-Timeout", timeout))
	}
	got := call("/unary", "5m")
	expect(t, "the answer", fmt.Sprintln(got.status, got.header["Content-Type"], got.header["Grpc-Status"]), "200 [application/grpc] [4]\n")
	expect(t, "the end of a stream", call("/stream", "5000u").trailer.Get("Grpc-Status"), "4")
	failures := func() uint64 { return r.MustStatus().Pools[0].Backends[0].HTTP.Failures }
	expect(t, "the failures", failures(), 0)
	expect(t, "a reset before the deadline", call("/unary", "99999999H").status, http.StatusBadGateway)
	expect(t, "the failures after it", failures(), 1)
}

func TestDescriptorsAreKeptInReserve(t *testing.T) {
	t.Parallel()
	const limit = 128
	var sick atomic.Bool
	held := &blockingBackend{open: make(chan struct{})}
	backend := server(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/health" {
			held.serve(w, r)
		} else if sick.Load() {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	})
	r := newFixture(t)
	r.Write(fmt.Sprintf("services: {web: {mode: http, listen: %s, pool: app}}\npools: {app: {backends: [%s], health: {type: http, path: /health, interval: 100ms, timeout: 10s}}}", r.Address, backend)).Start()
	check(t, unix.Prlimit(r.Process().PID, unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: limit, Max: limit}, nil))

	c, results := r.client(2), make(chan map[string]int, 1)
	c.get("/health")
	var idle []net.Conn
	for range limit {
		idle = append(idle, r.dial(""))
	}
	eventually(t, "clients are turned away, and the verdict says why", func() bool {
		r.dial("").Close()
		return strings.Contains(fmt.Sprint(r.MustStatus().Services[0].Families), "limit of open files")
	})
	go func() { results <- c.countResults(limit/2, limit/2, http.MethodGet) }()
	eventually(t, "each request is at the backend or refused", func() bool { return uint64(held.arrived.Load())+r.faults("out_of_resources") == limit/2 })
	if arrived := held.arrived.Load(); arrived == 0 || arrived == limit/2 {
		t.Errorf("%d requests reached the backend, want some", arrived)
	}
	expect(t, "the backend's failures", r.backend(backend).HTTP.Failures, 0)
	sick.Store(true)
	eventually(t, "the health checks still run", func() bool { return r.backend(backend).State == "down" })

	sick.Store(false)
	close(held.open)
	<-results
	for _, conn := range idle {
		conn.Close()
	}
	eventually(t, "new clients are served again", func() bool { return r.client(1).get("/").status == http.StatusOK })
}
