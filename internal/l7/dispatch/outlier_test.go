package dispatch

import (
	"slices"
	"testing"

	"example.com/fwd/internal/config"
)

func TestOnlyAnUnbrokenRunCounts(t *testing.T) {
	var r Record
	var got []bool
	for _, result := range "FFSFFFFFF" {
		if result == 'S' {
			r.Succeed()
		} else {
			got = append(got, r.Fail(3))
		}
	}
	if want := []bool{false, false, false, false, true, false, false, true}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestJudge(t *testing.T) {
	type counts struct{ good, bad int }
	well := counts{1000, 0}
	for name, test := range map[string]struct {
		backends []counts
		want     []int
	}{
		"one is worse":      {[]counts{well, well, {800, 200}, well, well}, []int{2}},
		"all are as bad":    {slices.Repeat([]counts{{500, 500}}, 5), nil},
		"a wide spread":     {[]counts{well, {900, 100}, {800, 200}, {700, 300}, {600, 400}}, nil},
		"one stray failure": {[]counts{well, well, {999, 1}, well, well}, nil},
		"too few requests":  {[]counts{well, well, {0, 99}, well, well, well}, nil},
		"too few backends":  {[]counts{well, well, {0, 100}, well, {99, 0}}, nil},
	} {
		var records []*Record
		for _, c := range test.backends {
			r := new(Record)
			for range c.good {
				r.Succeed()
			}
			for range c.bad {
				r.Fail(5)
			}
			records = append(records, r)
		}
		settings := &config.SuccessRate{MinRequests: 100, MinBackends: 5, Deviations: 1.9}
		var got []int
		for _, f := range Judge(records, settings) {
			got = append(got, f.Index)
		}
		if again := Judge(records, settings); !slices.Equal(got, test.want) || again != nil {
			t.Errorf("%s: found %v, and %v in the next interval; want %v", name, got, again, test.want)
		}
	}
}
