// Package httpstats has the request counters and latency histogram that services
// and backends report in the status.
package httpstats

import (
	"maps"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"example.com/fwd/internal/admin"
)

const ms = time.Millisecond

var latencyBounds = [...]time.Duration{
	ms / 4, ms / 2, ms, 5 * ms / 2, 5 * ms, 10 * ms, 25 * ms, 50 * ms, 100 * ms, 250 * ms, 500 * ms,
	1000 * ms, 2500 * ms, 5000 * ms, 10_000 * ms, 30_000 * ms, time.Minute,
}

// Traffic is the counters of one service or backend.
type Traffic struct {
	Requests atomic.Uint64

	classes     [10]atomic.Uint64
	buckets     [len(latencyBounds) + 1]atomic.Uint64
	totalMicros atomic.Int64 // nanoseconds could overflow within days
}

// CountResponse counts a response and its latency. The status must have three digits.
func (t *Traffic) CountResponse(status int, took time.Duration) {
	t.classes[status/100].Add(1)
	bucket, _ := slices.BinarySearch(latencyBounds[:], took)
	t.buckets[bucket].Add(1)
	t.totalMicros.Add(took.Microseconds())
}

// Status reads the counters.
func (t *Traffic) Status() admin.HTTPTraffic {
	status := admin.HTTPTraffic{Requests: t.Requests.Load(), Responses: map[string]uint64{}}
	for class := range t.classes {
		if n := t.classes[class].Load(); n > 0 {
			status.Responses[strconv.Itoa(class)+"xx"] = n
		}
	}
	latency := &status.Latency
	for i, bound := range latencyBounds {
		latency.Count += t.buckets[i].Load()
		latency.Buckets = append(latency.Buckets, admin.HistogramBucket{Seconds: bound.Seconds(), Count: latency.Count})
	}
	latency.Count += t.buckets[len(latencyBounds)].Load()
	latency.SumSeconds = float64(t.totalMicros.Load()) / 1e6
	return status
}

// FaultCounters counts faults by cause. The causes come from a fixed set.
type FaultCounters struct {
	mu     sync.Mutex // guards counts
	counts map[string]uint64
}

// Count adds one to a cause's counter.
func (c *FaultCounters) Count(cause string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.counts == nil {
		c.counts = map[string]uint64{}
	}
	c.counts[cause]++
}

// Status reads the counters.
func (c *FaultCounters) Status() map[string]uint64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	counts := map[string]uint64{}
	maps.Copy(counts, c.counts)
	return counts
}
