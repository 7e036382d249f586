package dispatch

import (
	"math"
	"sync/atomic"

	"example.com/fwd/internal/config"
)

// minGap keeps one stray failure from making an outlier among perfect peers,
// whose deviation is next to nothing.
const minGap = 0.01

// Record is one backend's recent results.
type Record struct {
	run atomic.Int32
	// Requests in the high half and failures in the low one, to be taken together.
	counts atomic.Uint64
}

// Succeed counts a success.
func (r *Record) Succeed() {
	r.counts.Add(1 << 32)
	r.run.Store(0)
}

// Fail counts a failure, and reports whether it completes a run of that length.
// The next run then starts.
func (r *Record) Fail(run int) bool {
	r.counts.Add(1<<32 | 1)
	n := r.run.Add(1)
	return int(n) >= run && r.run.CompareAndSwap(n, 0)
}

// Finding is a backend whose success rate is below the threshold.
type Finding struct {
	Index           int
	Rate, Threshold float64
}

// Judge ends an interval. Among the backends with enough requests, it finds
// those that are more than the set number of standard deviations below the mean.
func Judge(records []*Record, settings *config.SuccessRate) (found []Finding) {
	var judged []Finding
	var mean, variance float64
	for i, r := range records {
		counts := r.counts.Swap(0)
		if requests, failures := counts>>32, counts&math.MaxUint32; requests >= uint64(settings.MinRequests) {
			rate := 1 - float64(failures)/float64(requests)
			judged, mean = append(judged, Finding{Index: i, Rate: rate}), mean+rate
		}
	}
	if len(judged) < settings.MinBackends {
		return nil
	}
	mean /= float64(len(judged))
	for _, f := range judged {
		variance += (f.Rate - mean) * (f.Rate - mean) / float64(len(judged))
	}
	threshold := mean - max(settings.Deviations*math.Sqrt(variance), minGap)
	for _, f := range judged {
		if f.Threshold = threshold; f.Rate < threshold {
			found = append(found, f)
		}
	}
	return found
}
