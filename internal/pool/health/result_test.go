package health

import (
	"context"
	"errors"
	"slices"
	"testing"
	"time"
)

func TestResultOfSeveralProbes(t *testing.T) {
	silent, refused, mute, unsent := errors.New("silent"), Refusal("closed"), probeError{"mute", errNoData}, ErrInconclusive
	for _, c := range []struct {
		probes []error
		want   Result
	}{
		{[]error{nil, nil}, Result{Outcome: Passed, Reason: "ok"}},
		{[]error{silent, silent}, Result{Outcome: Silent, Reason: "silent"}},
		{[]error{nil, silent}, Result{Outcome: Answered, Reason: "silent"}},
		{[]error{refused, silent}, Result{Outcome: Answered, Reason: "closed"}},
		{[]error{unsent, refused}, Result{Outcome: Answered, Reason: "closed"}},
		{[]error{unsent, silent}, Result{Outcome: Silent, Reason: "silent"}},
		{[]error{unsent, nil}, Result{Outcome: Inconclusive, Reason: "inconclusive"}},
		{[]error{mute, silent}, Result{Outcome: Answered, Reason: "mute", noData: true}},
		{[]error{mute, nil}, Result{Outcome: Answered, Reason: "mute"}}, // one frozen port resets no flow of the other
		{[]error{mute, refused}, Result{Outcome: Answered, Reason: "closed"}},
		{[]error{ErrQuiet, nil}, Result{Outcome: Passed, Reason: "ok", quiet: true}},
		{[]error{ErrQuiet, silent}, Result{Outcome: Silent, Reason: "silent"}},
	} {
		for range 2 { // in either order
			got := Run(t.Context(), time.Minute, func(context.Context) error { return All(c.probes) })
			got.At, got.Latency = time.Time{}, 0
			if got != c.want {
				t.Errorf("%v: got %+v, want %+v", c.probes, got, c.want)
			}
			slices.Reverse(c.probes)
		}
	}
}
