package pathprobe

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"example.com/fwd/internal/pool/health"
)

func TestVerdictOfSeveralPaths(t *testing.T) {
	silent, refused, unsent := errors.New("silent"), health.Refusal("closed"), fmt.Errorf("%w", health.ErrInconclusive)
	for _, c := range []struct {
		paths   []error
		outcome health.Outcome
		reason  string
	}{
		{[]error{nil, nil}, health.Passed, "ok"},
		{[]error{silent, silent}, health.Silent, "silent"},
		{[]error{nil, silent}, health.Answered, "silent"},
		{[]error{refused, silent}, health.Answered, "closed"},
		{[]error{unsent, refused}, health.Answered, "closed"},
		{[]error{unsent, silent}, health.Silent, "silent"},
		{[]error{unsent, nil}, health.Inconclusive, "inconclusive"},
	} {
		for range 2 { // in either order
			got := health.Run(t.Context(), time.Minute, func(context.Context) error { return combineResults(c.paths) })
			if got.Outcome != c.outcome || got.Reason != c.reason {
				t.Errorf("%v: outcome %d, %q; want %d, %q", c.paths, got.Outcome, got.Reason, c.outcome, c.reason)
			}
			slices.Reverse(c.paths)
		}
	}
}
