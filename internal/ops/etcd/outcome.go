package etcd

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
)

const (
	pollInterval = 50 * time.Millisecond
	// reconnectTime is how long running nodes take to find an etcd that was made anew.
	reconnectTime = maxRetryDelay + time.Second
)

// Outcome is the result of a push or a rollback.
type Outcome struct {
	Version Version `json:"version"`
	// Stored is false if the newest version had that text already.
	Stored bool     `json:"stored"`
	Nodes  []Report `json:"nodes"`

	newest int // the highest version in etcd
}

// Verdict is what a node did with a version.
type Verdict string

// The verdicts.
const (
	Applied    Verdict = "applied"
	Refused    Verdict = "refused"
	Superseded Verdict = "has a newer version"
	NoAnswer   Verdict = "no answer"
	Away       Verdict = "not connected"
)

// VerdictOn returns the node's verdict on v, which is the newest version.
func (r Report) VerdictOn(v Version) Verdict {
	switch {
	case r.Away:
		return Away
	case !r.isFor(v):
		return NoAnswer
	case r.Refusal != "":
		return Refused
	}
	return Applied
}

// VerdictOf returns a node's verdict on the version. A higher number alone proves no later
// push, since the node may have it from before etcd was made anew or restored.
func (o *Outcome) VerdictOf(r Report) Verdict {
	if o.Version.Number < r.Seen && r.Seen <= o.newest {
		return Superseded
	}
	return r.VerdictOn(o.Version)
}

func (o *Outcome) count(verdict Verdict) (n int) {
	for _, r := range o.Nodes {
		if o.VerdictOf(r) == verdict {
			n++
		}
	}
	return n
}

// await polls the nodes' reports, and fails unless every connected node applies the version
// and its backends pass. Only the first version may find no node, since none can start without one.
func (o *Outcome) await(ctx context.Context, s *store, wait time.Duration) error {
	var err error
	for start := time.Now(); err == nil && time.Since(start) < wait && o.isOpen(time.Since(start)); {
		time.Sleep(pollInterval)
		err = o.poll(ctx, s)
	}
	if err != nil {
		return fmt.Errorf("version %d is stored, but the nodes' answers are unknown: %w", o.Version.Number, explain(s.settings, s.endpoint, err))
	}
	return o.failure(wait)
}

// isOpen reports whether more may be heard. A new etcd knows none of the nodes that will come.
func (o *Outcome) isOpen(waited time.Duration) bool {
	return waited < reconnectTime && (len(o.Nodes) == 0 || o.count(Away) > 0 || o.Stored && o.Version.Number == 1) ||
		o.count(NoAnswer) > 0 ||
		slices.ContainsFunc(o.Nodes, func(r Report) bool { return r.Checking && o.VerdictOf(r) == Applied })
}

// poll keeps a node listed that withdraws its report meanwhile.
func (o *Outcome) poll(ctx context.Context, s *store) error {
	reports, err := s.reports(ctx)
	if err != nil {
		return err
	}
	o.Nodes = append(reports, o.Nodes...)
	slices.SortStableFunc(o.Nodes, func(a, b Report) int { return strings.Compare(a.Node, b.Node) })
	o.Nodes = slices.CompactFunc(o.Nodes, func(a, b Report) bool { return a.Node == b.Node })
	newest, err := s.newest(ctx, clientv3.WithKeysOnly())
	o.newest = newest.Number
	return err
}

func (o *Outcome) failure(wait time.Duration) error {
	const wayBack = "push a corrected file, or run `fwd rollback --fleet`"
	number, all := o.Version.Number, len(o.Nodes)
	if n := o.count(Refused); n > 0 {
		return fmt.Errorf("%d of %d nodes refused version %d and keep what they had; %s", n, all, number, wayBack)
	} else if slices.ContainsFunc(o.Nodes, func(r Report) bool { return o.VerdictOf(r) == Applied && r.Failing != "" }) {
		return fmt.Errorf("version %d is in force, and has made backends fail their checks; %s", number, wayBack)
	} else if n := o.count(NoAnswer); n > 0 {
		return fmt.Errorf("%d of %d nodes gave no answer on version %d within %s; see `fwd status` there", n, all, number, wait)
	} else if o.count(Superseded) > 0 {
		return fmt.Errorf("%w version %d; see `fwd rollback --fleet --list`", errSuperseded, number)
	} else if all == o.count(Away) && (all > 0 || number > 1) {
		return fmt.Errorf("version %d is stored, but no node got it; start the nodes, or see `fwd status` there for why they do not reach etcd", number)
	}
	return nil
}
