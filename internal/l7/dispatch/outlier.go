package dispatch

import (
	"math"
	"sync/atomic"

	"example.com/fwd/internal/config"
)

// minOutlierGap is the least by which an outlier's success rate is below the mean.
// Without it one failure would be enough when all other backends are perfect,
// because the standard deviation is then near zero.
const minOutlierGap = 0.01

// resultCounts holds one backend's recent results, for outlier detection.
type resultCounts struct {
	consecutiveFailures atomic.Int32
	// counts has requests in its high 32 bits and failures in its low 32, so that
	// one swap reads and resets both.
	counts atomic.Uint64
}

func (r *resultCounts) addSuccess() {
	r.counts.Add(1 << 32)
	r.consecutiveFailures.Store(0)
}

// lowerRate counts a failure for the success rate alone.
func (r *resultCounts) lowerRate() { r.counts.Add(1<<32 | 1) }

// addFailure counts a failure. At limit consecutive failures it returns true and
// starts counting them anew.
func (r *resultCounts) addFailure(limit int) bool {
	r.lowerRate()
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

// findOutliers resets the backends' counts for the next interval. Among those with
// enough requests, it returns the ones whose success rate is below the threshold:
// the mean less the configured number of standard deviations.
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
