package etcd

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/sys/concurrent"
)

var (
	errNotStored  = errors.New("nothing was stored")
	errSuperseded = errors.New("another push has replaced")
	// ErrDenied is the remedy when etcd refuses a user.
	ErrDenied = errors.New("check etcd.user or the certificate's common name, and its role's rights under")
)

// OperatorOn returns an operator with a running node's settings and rights.
func OperatorOn(node *config.Config, wait time.Duration) *Operator { return &Operator{node, wait} }

// Edit stores the version in force with one more command, if accept takes the result. Commands do
// not conflict as pushes do, so one that loses a race is tried again on the winner's version.
func (o *Operator) Edit(ctx context.Context, command config.EditCommand, accept func(*config.Config) error) (*Outcome, error) {
	for start := time.Now(); ; concurrent.Sleep(ctx, rand.N(2*pollInterval), nil) {
		outcome, err := o.publish(ctx, func(l Listing) (Version, error) { return o.amend(l, command, accept) })
		if errors.Is(err, errSuperseded) {
			return outcome, nil // the later version has this one's edits
		} else if !errors.Is(err, errNotStored) || time.Since(start) > o.Wait {
			return outcome, err
		}
	}
}

func (o *Operator) amend(l Listing, command config.EditCommand, accept func(*config.Config) error) (Version, error) {
	base := l.inForce()
	if base.Number == 0 {
		return Version{}, errEmpty(o.node.Etcd)
	} else if base.decodeErr != nil {
		return Version{}, fmt.Errorf("version %d: %w", base.Number, base.decodeErr)
	}
	cfg, err := o.node.Join(fmt.Sprint("version ", base.Number), base.text)
	if err != nil {
		return Version{}, err
	}
	edits, err := cfg.Amend(base.Edits, command)
	if err == nil {
		cfg, err = cfg.WithEdits(edits)
	}
	if err == nil {
		err = accept(cfg)
	}
	if err != nil {
		return Version{}, err
	}
	v := newVersion(base.text, cfg)
	v.Previous = base.Number
	return v, nil
}
