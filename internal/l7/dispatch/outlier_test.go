package dispatch

import (
	"slices"
	"testing"

	"example.com/fwd/internal/config"
)

func TestOnlyConsecutiveFailuresCount(t *testing.T) {
	var r resultCounts
	var got []bool
	for _, result := range "FFSFFFFFF" {
		if result == 'S' {
			r.addSuccess()
		} else {
			got = append(got, r.addFailure(3))
		}
	}
	if want := []bool{false, false, false, false, true, false, false, true}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestFindOutliers(t *testing.T) {
	type counts struct{ good, bad int }
	healthy := counts{1000, 0}
	for name, test := range map[string]struct {
		backends []counts
		want     []int
	}{
		"one is worse":      {[]counts{healthy, healthy, {800, 200}, healthy, healthy}, []int{2}},
		"all are as bad":    {slices.Repeat([]counts{{500, 500}}, 5), nil},
		"a wide spread":     {[]counts{healthy, {900, 100}, {800, 200}, {700, 300}, {600, 400}}, nil},
		"one stray failure": {[]counts{healthy, healthy, {999, 1}, healthy, healthy}, nil},
		"too few requests":  {[]counts{healthy, healthy, {0, 99}, healthy, healthy, healthy}, nil},
		"too few backends":  {[]counts{healthy, healthy, {0, 100}, healthy, {99, 0}}, nil},
	} {
		var results []*resultCounts
		for _, c := range test.backends {
			r := new(resultCounts)
			for range c.good {
				r.addSuccess()
			}
			for range c.bad {
				r.addFailure(5)
			}
			results = append(results, r)
		}
		settings := &config.SuccessRate{MinRequests: 100, MinBackends: 5, Deviations: 1.9}
		var got []int
		for _, f := range findOutliers(results, settings) {
			got = append(got, f.index)
		}
		if again := findOutliers(results, settings); !slices.Equal(got, test.want) || again != nil {
			t.Errorf("%s: found %v, and %v in the next interval; want %v", name, got, again, test.want)
		}
	}
}
