package dispatch

import (
	"math"
	"sync/atomic"

	"example.com/fwd/internal/config"
)

// minOutlierGap keeps one stray failure from making an outlier among perfect peers,
// whose deviation is next to nothing.
const minOutlierGap = 0.01

// resultCounts is one backend's recent results.
type resultCounts struct {
	consecutiveFailures atomic.Int32
	// Requests in the high half and failures in the low one, to be taken together.
	counts atomic.Uint64
}

// addSuccess counts a success.
func (r *resultCounts) addSuccess() {
	r.counts.Add(1 << 32)
	r.consecutiveFailures.Store(0)
}

// addFailure counts a failure, and reports whether it completes a run of that length.
// The next run then starts.
func (r *resultCounts) addFailure(limit int) bool {
	r.counts.Add(1<<32 | 1)
	n := r.consecutiveFailures.Add(1)
	if int(n) < limit {
		return false
	}
	return r.consecutiveFailures.CompareAndSwap(n, 0)
}

// outlier is a backend whose success rate is below the threshold.
type outlier struct {
	*backend
	rate float64
}

// findOutliers ends an interval. Among the backends with enough requests, it finds
// those that are more than the set number of standard deviations below the mean.
func findOutliers(backends map[uint32]*backend, settings *config.SuccessRate) (found []outlier, threshold float64) {
	var candidates []outlier
	var mean, variance float64
	for _, b := range backends {
		counts := b.results.counts.Swap(0)
		if requests, failures := counts>>32, counts&math.MaxUint32; requests >= uint64(settings.MinRequests) {
			rate := 1 - float64(failures)/float64(requests)
			candidates, mean = append(candidates, outlier{b, rate}), mean+rate
		}
	}
	if len(candidates) < settings.MinBackends {
		return nil, 0
	}
	mean /= float64(len(candidates))
	for _, f := range candidates {
		variance += (f.rate - mean) * (f.rate - mean) / float64(len(candidates))
	}
	threshold = mean - max(settings.Deviations*math.Sqrt(variance), minOutlierGap)
	for _, f := range candidates {
		if f.rate < threshold {
			found = append(found, f)
		}
	}
	return found, threshold
}
