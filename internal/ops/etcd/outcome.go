package etcd

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"
)

const pollInterval = 50 * time.Millisecond

// Outcome is the result of a push or a rollback.
type Outcome struct {
	Version Version `json:"version"`
	// Stored is false if the newest version had that text already.
	Stored bool     `json:"stored"`
	Nodes  []Report `json:"nodes"`
}

// Verdict is what a node did with a version.
type Verdict string

// The verdicts.
const (
	Applied    Verdict = "applied"
	Refused    Verdict = "refused"
	Superseded Verdict = "has a newer version"
	NoAnswer   Verdict = "no answer"
)

// VerdictOn returns the node's verdict on v.
func (r Report) VerdictOn(v Version) Verdict {
	switch {
	case r.Seen > v.Number:
		return Superseded
	case !r.isFor(v):
		return NoAnswer
	case r.Refusal != "":
		return Refused
	}
	return Applied
}

func (o *Outcome) count(verdict Verdict) (n int) {
	for _, r := range o.Nodes {
		if r.VerdictOn(o.Version) == verdict {
			n++
		}
	}
	return n
}

// await polls the nodes' reports, and fails unless every node applies the version. A node
// that disconnects meanwhile stays listed.
func (o *Outcome) await(ctx context.Context, s *store, wait time.Duration) error {
	for start := time.Now(); o.count(NoAnswer) > 0 && time.Since(start) < wait; {
		time.Sleep(pollInterval)
		reports, err := s.reports(ctx)
		if err != nil {
			return fmt.Errorf("version %d is stored, but the nodes' answers are unknown: %w", o.Version.Number, explain(s.settings, s.endpoint, err))
		}
		o.Nodes = append(reports, o.Nodes...)
		slices.SortStableFunc(o.Nodes, func(a, b Report) int { return strings.Compare(a.Node, b.Node) })
		o.Nodes = slices.CompactFunc(o.Nodes, func(a, b Report) bool { return a.Node == b.Node })
	}
	number, all := o.Version.Number, len(o.Nodes)
	if n := o.count(Refused); n > 0 {
		return fmt.Errorf("%d of %d nodes refused version %d and keep what they had; push a corrected file, or run `fwd rollback --fleet`", n, all, number)
	} else if n := o.count(NoAnswer); n > 0 {
		return fmt.Errorf("%d of %d nodes gave no answer on version %d within %s; see `fwd status` there", n, all, number, wait)
	} else if o.count(Superseded) > 0 {
		return fmt.Errorf("another push has replaced version %d; see `fwd rollback --fleet --list`", number)
	}
	return nil
}
