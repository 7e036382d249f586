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

var errHTTPOnly = errors.New("this fwd forwards no packets itself: all its services have mode http")

// httpOnly is the Tier of a process that has no dataplane. It only tells the pools that their
// changes are in force, and follows the handover protocol in an upgrade.
type httpOnly struct {
	ownership *handover.Ownership
	pools     *pool.Manager
}

func (t *httpOnly) SetPools(pools *pool.Manager) {
	t.pools = pools
	if t.ownership.Upgraded() {
		pools.Inherit(t.ownership.Predecessor.Catalog.Pools)
	}
}

func (t *httpOnly) TakeOver(*acl.Policy) error {
	if p := t.ownership.Predecessor; p != nil {
		err := p.ReceiveFlows(nil, "", nil)
		if err == nil {
			err = p.AwaitCommit()
		}
		if err != nil {
			return handoverError(err)
		}
	}
	t.ownership.Acquire()
	return nil
}

func (t *httpOnly) Reconcile(view *pool.View, _ *acl.Policy) error {
	t.pools.Adopted(view)
	return nil
}

func (t *httpOnly) FillStatus(status *admin.Status) {
	status.Pools, status.Drops, status.Events = t.pools.Status(nil), map[string]uint64{}, map[string]uint64{}
}

func (t *httpOnly) HandOver(command []string, listeners map[string]*os.File) (HandOverResult, error) {
	successor, err := t.ownership.StartSuccessor(command, handover.Manifest{Catalog: flowstore.Catalog{Pools: t.pools.Save(true)}}, listeners)
	if err != nil {
		return HandOverResult{}, err
	}
	if err := successor.Commit(); err != nil {
		return HandOverResult{}, successor.Abort(err)
	}
	return HandOverResult{Successor: successor}, nil
}

func (*httpOnly) OpenSyncFeed() (*flowsync.Feed, error) { return nil, nil }
func (*httpOnly) PersistFlows() func()                  { return func() {} }
func (*httpOnly) CheckConfig(*config.Config) error      { return nil }
func (*httpOnly) Prepare(*config.Config) error          { return nil }
func (*httpOnly) Configure(*config.Config)              {}
func (*httpOnly) RoutesChanged() <-chan struct{}        { return nil }
func (*httpOnly) NeedsReconcile(time.Time) bool         { return false }
func (*httpOnly) Workers() int                          { return 0 }
func (*httpOnly) CheckInterfaces() error                { return nil }
func (*httpOnly) CheckWorkers() error                   { return nil }
func (*httpOnly) Close() error                          { return nil }

func (*httpOnly) Probe(context.Context, uint32, *config.Health) error {
	return fmt.Errorf("%w: %w", health.ErrInconclusive, errHTTPOnly)
}

func (*httpOnly) ApplySync([]flowrecord.SyncMessage) (flowrecord.SyncFailures, error) {
	return flowrecord.SyncFailures{}, errHTTPOnly
}

func (*httpOnly) Flows(context.Context, admin.FlowFilter, bool, func(admin.Batch[admin.Flow]) error) error {
	return errHTTPOnly
}

func (*httpOnly) Explain(admin.ExplainRequest) (admin.Explanation, error) {
	return admin.Explanation{}, errHTTPOnly
}

func (*httpOnly) Trace(context.Context, admin.TraceRequest, func(admin.Batch[admin.TraceEntry]) error) error {
	return errHTTPOnly
}
