package etcd

import (
	"context"
	"fmt"
	"slices"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/ops/diff"
)

// Operator pushes and rolls back the versions that a fleet runs.
type Operator struct {
	node *config.Config
	// Wait is how long the nodes may take to answer.
	Wait time.Duration
}

// NewOperator reads how to reach etcd from a node's file, or from a file that has only the
// etcd key.
func NewOperator(file string, wait time.Duration) (*Operator, error) {
	node, err := config.Load(file)
	if err != nil {
		return nil, err
	}
	if node.Etcd == nil {
		return nil, fmt.Errorf("%s has no etcd key; give -c a node's own file, which says how to reach etcd", file)
	}
	return &Operator{node, wait}, nil
}

// Check validates a file of shared keys, without asking etcd.
func (o *Operator) Check(file string) (Version, error) {
	v, _, err := o.read(file)
	return v, err
}

func (o *Operator) read(file string) (Version, *config.Config, error) {
	source, err := config.Read(file)
	if err != nil {
		return Version{}, nil, err
	}
	if len(source.Text) > maxSize {
		return Version{}, nil, fmt.Errorf("%s is larger than the limit of %d KiB for etcd; leave out defaults, or share them with anchors", file, maxSize>>10)
	}
	cfg, err := o.node.Join(file, source.Text)
	if err != nil {
		return Version{}, nil, err
	}
	return newVersion(source.Text, cfg), cfg, nil
}

func newVersion(text []byte, cfg *config.Config) Version {
	v := Version{Summary: diff.SizeOf(cfg).String(), Edits: cfg.Edits(), text: text}
	v.SHA256 = v.digest()
	return v
}

// Listing is what etcd holds.
type Listing struct {
	Versions []Version `json:"versions"` // the newest first
	Nodes    []Report  `json:"nodes"`
}

// open connects to etcd and reads the listing.
func (o *Operator) open(ctx context.Context) (s *store, l Listing, err error) {
	s, err = connect(ctx, o.node.Etcd, func(s *store) (err error) {
		l.Versions, err = s.versions(ctx)
		if err == nil {
			l.Nodes, err = s.reports(ctx)
		}
		return err
	})
	return s, l, err
}

// List returns the versions that are kept, and the nodes that follow them.
func (o *Operator) List(ctx context.Context) (Listing, error) {
	s, l, err := o.open(ctx)
	if err == nil {
		s.close()
	}
	return l, err
}

// Push makes a file the newest version, unless it is that already. The outcome
// is nil if nothing is known to be stored.
func (o *Operator) Push(ctx context.Context, file string) (*Outcome, error) {
	v, cfg, err := o.read(file)
	if err != nil {
		return nil, err
	}
	return o.publish(ctx, func(l Listing) (Version, error) {
		edited, err := cfg.WithEdits(l.inForce().Edits)
		if err != nil {
			return Version{}, fmt.Errorf("%s does not suit what `fwd pool` has changed, which `fwd pool reset` undoes: %w", file, err)
		}
		next := newVersion(v.text, edited)
		next.Previous = l.lastApplied()
		return next, nil
	})
}

// lastApplied returns the number of the newest version. If every connected node has refused
// that one, it returns the newest that some node runs, so that no rollback leads to a refused
// version.
func (l Listing) lastApplied() int {
	if len(l.Versions) == 0 {
		return 0
	}
	newest := l.Versions[0]
	nodes := slices.DeleteFunc(slices.Clone(l.Nodes), func(r Report) bool { return r.Away })
	if len(nodes) == 0 || slices.ContainsFunc(nodes, func(r Report) bool { return r.VerdictOn(newest) != Refused }) {
		return newest.Number
	}
	if running := slices.MaxFunc(nodes, func(a, b Report) int { return a.InForce - b.InForce }).InForce; running < newest.Number {
		return running
	}
	return newest.Previous // the nodes run a version that etcd has lost
}

// inForce returns the version that lastApplied names, or else the newest, or none.
func (l Listing) inForce() Version {
	if len(l.Versions) == 0 {
		return Version{}
	}
	number := l.lastApplied()
	return l.Versions[max(slices.IndexFunc(l.Versions, func(v Version) bool { return v.Number == number }), 0)]
}

// Rollback stores an earlier version's text as the newest. Number 0 stands for
// the one that the newest replaced.
func (o *Operator) Rollback(ctx context.Context, number int) (*Outcome, error) {
	return o.publish(ctx, func(l Listing) (Version, error) {
		if len(l.Versions) == 0 {
			return Version{}, errEmpty(o.node.Etcd)
		}
		return l.restore(number)
	})
}

func (l Listing) restore(number int) (Version, error) {
	const remedy = "choose one from `fwd rollback --fleet --list`"
	if newest := l.Versions[0]; number == 0 {
		number = newest.Previous
		if number == 0 {
			return Version{}, fmt.Errorf("version %d names no version from before it; %s", newest.Number, remedy)
		}
	}
	at := slices.IndexFunc(l.Versions, func(v Version) bool { return v.Number == number })
	if at < 0 {
		return Version{}, fmt.Errorf("version %d is not kept; %s", number, remedy)
	}
	v := l.Versions[at]
	if v.decodeErr != nil {
		return Version{}, fmt.Errorf("version %d: %w", number, v.decodeErr)
	}
	v.Restores = number
	return v, nil
}

func (o *Operator) publish(ctx context.Context, choose func(Listing) (Version, error)) (*Outcome, error) {
	s, l, err := o.open(ctx)
	if err != nil {
		return nil, err
	}
	defer s.close()
	v, err := choose(l)
	if err != nil {
		return nil, err
	}
	v.Number, v.Prefix, v.PushedAt = 1, s.settings.Prefix, time.Now().UTC()
	outcome := &Outcome{Nodes: l.Nodes}
	if len(l.Versions) > 0 {
		outcome.Version = l.Versions[0]
		v.Number = outcome.Version.Number + 1
	}
	// A file that was written to etcd by hand has the same digest, but does not decode.
	outcome.Stored = outcome.Version.SHA256 != v.SHA256 || outcome.Version.decodeErr != nil
	if outcome.Stored {
		if added, err := s.add(ctx, v); err != nil {
			return nil, fmt.Errorf("%w. `fwd rollback --fleet --list` shows whether version %d was stored", explain(s.settings, s.endpoint, err), v.Number)
		} else if !added {
			return nil, fmt.Errorf("another push took version %d meanwhile, and %w; look at that one, and try again", v.Number, errNotStored)
		}
		outcome.Version = v
	}
	return outcome, outcome.await(ctx, s, o.Wait)
}
