package web

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"example.com/fwd/internal/sys/concurrent"
)

// The pool on which hedging is measured. A request takes from BaseLatency to twice
// that, but a random StallPercent of them take StallLatency.
const (
	Backends     = 4
	Clients      = 16
	BaseLatency  = 5 * time.Millisecond
	StallLatency = 200 * time.Millisecond
	StallPercent = 2
)

// Hedger is a fwd in front of such a pool.
type Hedger struct {
	*Server
	client  *http.Client
	arrived atomic.Int64
}

// StartHedger starts the pool and a fwd. hedge is the value of that key, or "" for none.
func (s *Testbed) StartHedger(ctx context.Context, name, hedge string) (h *Hedger, err error) {
	h = &Hedger{client: &http.Client{Timeout: 30 * time.Second, Transport: &http.Transport{DialContext: s.host.Dial, MaxIdleConnsPerHost: Clients}}}
	var addresses []string
	for range Backends {
		backend, err := s.startHandler(h.serve)
		if err != nil {
			return nil, err
		}
		addresses = append(addresses, backend.address)
	}
	if hedge != "" {
		hedge = "http: {hedge: " + hedge + "}"
	}
	h.Server, err = s.startFwd(ctx, name, "http", hedge, addresses...)
	return h, err
}

func (h *Hedger) serve(_ http.ResponseWriter, r *http.Request) {
	h.arrived.Add(1)
	takes := BaseLatency + rand.N(BaseLatency)
	if rand.N(100) < StallPercent {
		takes = StallLatency
	}
	concurrent.Sleep(r.Context(), takes, nil)
}

// Sample is what clients and backends saw of some requests.
type Sample struct {
	Milliseconds []float64 // sorted
	Extra        float64   // the hedged requests that backends got, as a share of the clients' requests
}

// Measure has each client send that many requests, one after the other.
func (h *Hedger) Measure(ctx context.Context, each int) (Sample, error) {
	times, failures, before := make([]float64, Clients*each), make([]error, Clients), h.arrived.Load()
	var clients sync.WaitGroup
	for c := range Clients {
		clients.Go(func() {
			for i := 0; i < each && failures[c] == nil; i++ {
				began := time.Now()
				failures[c] = h.get(ctx)
				times[c*each+i] = time.Since(began).Seconds() * 1000
			}
		})
	}
	clients.Wait()
	slices.Sort(times)
	return Sample{times, float64(h.arrived.Load()-before)/float64(len(times)) - 1}, errors.Join(failures...)
}

func (h *Hedger) get(ctx context.Context) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+h.address, nil)
	if err != nil {
		return err
	}
	response, err := h.client.Do(request)
	if err != nil {
		return err
	}
	response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("%s answered %s", h.Name, response.Status)
	}
	return nil
}
