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
	answer := httptest.NewRecorder()
	s.http.Handler.ServeHTTP(answer, httptest.NewRequest(http.MethodGet, path, nil))
	return answer
}

func TestACrowdGetsFreshAnswersForAFifthOfTheTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const cost, span = 100 * time.Millisecond, 10 * time.Second
		var builds atomic.Int64
		p := &pacer{build: func() (body, error) {
			number := builds.Add(1)
			time.Sleep(cost)
			return body{plain: strconv.AppendInt(nil, number, 10)}, nil
		}}
		var crowd sync.WaitGroup
		for began, i := time.Now(), 0; i < 200; i++ {
			crowd.Go(func() {
				for ; time.Since(began) < span; time.Sleep(time.Duration(i) * time.Millisecond) {
					before := builds.Load()
					answer, err := p.next(t.Context())
					if number, _ := strconv.ParseInt(string(answer.plain), 10, 64); err != nil || number <= before {
						t.Errorf("asked after build %d had begun, and got build %d, %v", before, number, err)
					}
				}
			})
		}
		crowd.Wait()
		if n := builds.Load(); n < 20 || n > 21 {
			t.Errorf("%d builds of %s in %s", n, cost, span)
		}
		time.Sleep(mostRest)
	})
}

func TestAStuckControlLoopFailsTheProbeAndIsAskedOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var asked atomic.Int32
		stuck := make(chan struct{})
		s := open(t, Options{Ping: func() error { asked.Add(1); <-stuck; return nil }})
		for range 3 {
			if answer := get(s, "/healthz"); answer.Code != http.StatusServiceUnavailable || asked.Load() != 1 {
				t.Errorf("%d %s after %d pings", answer.Code, answer.Body, asked.Load())
			}
		}
		close(stuck)
		if answer := get(s, "/healthz"); answer.Code != http.StatusOK {
			t.Errorf("once it runs again: %d %s", answer.Code, answer.Body)
		}
		time.Sleep(mostRest)
	})
}

func TestWaitingClientsAreSentToASuccessorOnly(t *testing.T) {
	s := open(t, Options{Status: func() (admin.Status, error) { return admin.Status{}, admin.ErrStopping }})
	if answer := get(s, "/v1/status"); answer.Code != http.StatusServiceUnavailable {
		t.Errorf("when stopping: %d", answer.Code)
	}
	s.HandOver()
	if answer := get(s, "/v1/status"); answer.Code != http.StatusTemporaryRedirect || answer.Header().Get("Location") != "status" {
		t.Errorf("after a handover: %d %v", answer.Code, answer.Header())
	}
}

func TestTheFileIsNotQuotedToStrangers(t *testing.T) {
	s := open(t, Options{Status: func() (admin.Status, error) {
		const reason = `key "hunter2" is too short`
		return admin.Status{Config: admin.ConfigState{LastError: reason}, Etcd: &admin.Etcd{Refusal: reason}}, nil
	}})
	if text := get(s, "/v1/status").Body.String(); strings.Contains(text, "hunter2") || !strings.Contains(text, withheld) {
		t.Error(text)
	}
}

func TestGzipIsOnlyForThoseWhoAcceptIt(t *testing.T) {
	for offer, want := range map[string]bool{"": false, "br": false, "gzip; q=0.0": false, "br, gzip": true, "gzip;q=0.5": true} {
		if got := acceptsGzip(&http.Request{Header: http.Header{"Accept-Encoding": {offer}}}); got != want {
			t.Errorf("%q: %t", offer, got)
		}
	}
}
