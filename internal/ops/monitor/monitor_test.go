package monitor

import (
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/ops/metrics"
)

func open(t *testing.T, o Options) *Server {
	t.Helper()
	o.Log, o.Metrics = zap.NewNop(), metrics.New(nil, nil)
	s, err := Open(o)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func get(s *Server, path string) *httptest.ResponseRecorder {
	response := httptest.NewRecorder()
	s.http.Handler.ServeHTTP(response, httptest.NewRequest(http.MethodGet, path, nil))
	return response
}

func TestThrottleServesFreshBodiesAndBuildsAFifthOfTheTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const cost, span = 100 * time.Millisecond, 10 * time.Second
		var builds atomic.Int64
		bodies := &throttle{build: func() (body, error) {
			number := builds.Add(1)
			time.Sleep(cost)
			return body{plain: strconv.AppendInt(nil, number, 10)}, nil
		}}
		var clients sync.WaitGroup
		for start, i := time.Now(), 0; i < 200; i++ {
			clients.Go(func() {
				for ; time.Since(start) < span; time.Sleep(time.Duration(i) * time.Millisecond) {
					before := builds.Load()
					response, err := bodies.get(t.Context())
					if number, _ := strconv.ParseInt(string(response.plain), 10, 64); err != nil || number <= before {
						t.Errorf("asked after build %d had begun, and got build %d, %v", before, number, err)
					}
				}
			})
		}
		clients.Wait()
		if n := builds.Load(); n < 20 || n > 21 {
			t.Errorf("%d builds of %s in %s", n, cost, span)
		}
		time.Sleep(maxPause)
	})
}

func TestStuckControlLoopFailsHealthzAndIsPingedOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var pings atomic.Int32
		stuck := make(chan struct{})
		s := open(t, Options{Ping: func() error { pings.Add(1); <-stuck; return nil }})
		for range 3 {
			if response := get(s, "/healthz"); response.Code != http.StatusServiceUnavailable || pings.Load() != 1 {
				t.Errorf("%d %s after %d pings", response.Code, response.Body, pings.Load())
			}
		}
		close(stuck)
		if response := get(s, "/healthz"); response.Code != http.StatusOK {
			t.Errorf("once it runs again: %d %s", response.Code, response.Body)
		}
		time.Sleep(maxPause)
	})
}

func TestWaitingClientsAreRedirectedOnlyAfterHandover(t *testing.T) {
	s := open(t, Options{Status: func() (admin.Status, error) { return admin.Status{}, admin.ErrStopping }})
	if response := get(s, "/v1/status"); response.Code != http.StatusServiceUnavailable {
		t.Errorf("when stopping: %d", response.Code)
	}
	s.HandOver()
	if response := get(s, "/v1/status"); response.Code != http.StatusTemporaryRedirect || response.Header().Get("Location") != "status" {
		t.Errorf("after a handover: %d %v", response.Code, response.Header())
	}
}

func TestPublicStatusRedactsConfigErrors(t *testing.T) {
	s := open(t, Options{Status: func() (admin.Status, error) {
		const reason = `key "hunter2" is too short`
		return admin.Status{Config: admin.ConfigState{LastError: reason}, Etcd: &admin.Etcd{Refusal: reason}}, nil
	}})
	if text := get(s, "/v1/status").Body.String(); strings.Contains(text, "hunter2") || !strings.Contains(text, redacted) {
		t.Error(text)
	}
}

func TestAcceptsGzip(t *testing.T) {
	for accepted, want := range map[string]bool{"": false, "br": false, "gzip; q=0.0": false, "br, gzip": true, "gzip;q=0.5": true} {
		if got := acceptsGzip(&http.Request{Header: http.Header{"Accept-Encoding": {accepted}}}); got != want {
			t.Errorf("%q: %t", accepted, got)
		}
	}
}
