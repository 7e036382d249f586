package l4

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l4/flowsync"
	"example.com/fwd/internal/l4/handover"
	"example.com/fwd/internal/l4/plan"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/pool/health"
	"example.com/fwd/internal/worker/flowrecord"
	"example.com/fwd/internal/worker/workerio"
)

var errHTTPOnly = errors.New("this fwd forwards no packets itself: all its services have mode http or tcp")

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

func (t *httpOnly) TakeOver(_ func() *acl.Policy, catchUp func(handover.Changes)) error {
	if p := t.ownership.Predecessor; p != nil {
		if err := p.ReceiveFlows(nil, t.pools, "", nil); err != nil {
			return handoverError(err)
		}
		changes, err := p.AwaitCommit()
		if err != nil {
			return handoverError(err)
		}
		catchUp(changes)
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

func (*httpOnly) SendFlows(successor *handover.Successor) (HandoverStats, error) {
	return HandoverStats{}, successor.FinishFlows()
}

func (*httpOnly) OpenSyncFeed() (*flowsync.Feed, error)       { return nil, nil }
func (*httpOnly) PersistFlows() func()                        { return func() {} }
func (*httpOnly) HostRefusal(*config.Config) pool.HostRefusal { return nil }
func (*httpOnly) CheckConfig(*config.Config) error            { return nil }
func (*httpOnly) Prepare(*config.Config) error                { return nil }
func (*httpOnly) Configure(*config.Config)                    {}
func (*httpOnly) RoutesChanged() <-chan struct{}              { return nil }
func (*httpOnly) NeedsReconcile(time.Time) bool               { return false }
func (*httpOnly) Workers() int                                { return 0 }
func (*httpOnly) Facts() Facts                                { return Facts{} }
func (*httpOnly) WorkerSilence() time.Duration                { return 0 }
func (*httpOnly) BeginHandover() handover.Manifest            { return handover.Manifest{} }
func (*httpOnly) CancelHandover() error                       { return nil }
func (*httpOnly) AwaitAddresses()                             {}
func (*httpOnly) Close() error                                { return nil }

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

func (*httpOnly) Histories() *plan.Histories  { return nil }
func (*httpOnly) AdoptHistories([]byte) error { return nil }

func (*httpOnly) Listeners() iter.Seq[plan.Tally] { return slices.Values([]plan.Tally{}) }

func (*httpOnly) Backends(map[string]bool) iter.Seq2[*pool.Member, workerio.Traffic] {
	return maps.All(map[*pool.Member]workerio.Traffic{})
}
