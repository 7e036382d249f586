package l4

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l4/flowstore"
	"example.com/fwd/internal/l4/flowsync"
	"example.com/fwd/internal/l4/handover"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/pool/health"
	"example.com/fwd/internal/worker/flowrecord"
)

var errAbsent = errors.New("this fwd forwards no packets itself: all its services have mode http")

// absent is the tier of a process without a dataplane. It only keeps the pools
// informed, and takes an upgrade through its steps.
type absent struct {
	tenure *handover.Ownership
	pools  *pool.Manager
}

func (a *absent) Use(pools *pool.Manager) {
	if a.pools = pools; a.tenure.Upgraded() {
		pools.Inherit(a.tenure.Predecessor.Catalog.Pools)
	}
}

func (a *absent) TakeOver(*acl.Policy) error {
	if p := a.tenure.Predecessor; p != nil {
		err := p.Receive(nil, "", nil)
		if err == nil {
			err = p.Relieve()
		}
		if err != nil {
			return notHandedOver(err)
		}
	}
	a.tenure.Assume()
	return nil
}

func (a *absent) Reconcile(view *pool.View, _ *acl.Policy) error {
	a.pools.Adopted(view)
	return nil
}

func (a *absent) Describe(status *admin.Status) {
	status.Pools, status.Drops, status.Events = a.pools.Status(nil), map[string]uint64{}, map[string]uint64{}
}

func (a *absent) HandOver(command []string, listeners map[string]*os.File) (Handed, error) {
	successor, err := a.tenure.StartSuccessor(command, handover.Manifest{Catalog: flowstore.Catalog{Pools: a.pools.Save(true)}}, listeners)
	if err != nil {
		return Handed{}, err
	}
	if err = successor.Transfer(); err == nil {
		err = successor.Commit()
	}
	if err != nil {
		return Handed{}, successor.Abort(err)
	}
	return Handed{Successor: successor}, nil
}

func (*absent) Share() (*flowsync.Feed, error) { return nil, nil }
func (*absent) Record() func()                 { return func() {} }
func (*absent) Vet(*config.Config) error       { return nil }
func (*absent) Prepare(*config.Config) error   { return nil }
func (*absent) Configure(*config.Config)       {}
func (*absent) Rerouted() <-chan struct{}      { return nil }
func (*absent) Due(time.Time) bool             { return false }
func (*absent) Workers() int                   { return 0 }
func (*absent) CheckInterfaces() error         { return nil }
func (*absent) CheckWorkers() error            { return nil }
func (*absent) Close() error                   { return nil }

func (*absent) Probe(context.Context, uint32, *config.Health) error {
	return fmt.Errorf("%w: %w", health.ErrInconclusive, errAbsent)
}

func (*absent) Learn([]flowrecord.SyncMessage) (flowrecord.SyncFailures, error) {
	return flowrecord.SyncFailures{}, errAbsent
}

func (*absent) Flows(context.Context, admin.FlowFilter, bool, func(admin.Batch[admin.Flow]) error) error {
	return errAbsent
}

func (*absent) Explain(admin.Question) (admin.Explanation, error) {
	return admin.Explanation{}, errAbsent
}

func (*absent) Trace(context.Context, admin.TraceRequest, func(admin.Batch[admin.TraceEntry]) error) error {
	return errAbsent
}
