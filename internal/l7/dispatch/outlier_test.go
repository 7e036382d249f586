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
		want     []uint32
	}{
		"one is worse":      {[]counts{healthy, healthy, {800, 200}, healthy, healthy}, []uint32{2}},
		"all are as bad":    {slices.Repeat([]counts{{500, 500}}, 5), nil},
		"a wide spread":     {[]counts{healthy, {900, 100}, {800, 200}, {700, 300}, {600, 400}}, nil},
		"one stray failure": {[]counts{healthy, healthy, {999, 1}, healthy, healthy}, nil},
		"too few requests":  {[]counts{healthy, healthy, {0, 99}, healthy, healthy, healthy}, nil},
		"too few backends":  {[]counts{healthy, healthy, {0, 100}, healthy, {99, 0}}, nil},
	} {
		backends := map[uint32]*backend{}
		for i, c := range test.backends {
			b := &backend{id: uint32(i)}
			for range c.good {
				b.results.addSuccess()
			}
			for range c.bad {
				b.results.addFailure(5)
			}
			backends[b.id] = b
		}
		settings := &config.SuccessRate{MinRequests: 100, MinBackends: 5, Deviations: 1.9}
		found, _ := findOutliers(backends, settings)
		again, _ := findOutliers(backends, settings)
		var got []uint32
		for _, o := range found {
			got = append(got, o.id)
		}
		if !slices.Equal(got, test.want) || again != nil {
			t.Errorf("%s: found %v, and %v in the next interval; want %v", name, got, again, test.want)
		}
	}
}
