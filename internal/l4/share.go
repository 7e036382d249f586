package l4

import (
	"example.com/fwd/internal/l4/flowsync"
	"example.com/fwd/internal/worker/flowrecord"
)

func (t *tier) Share() (*flowsync.Feed, error) {
	t.tables.Share(!t.Tenure.Upgraded())
	feed, err := flowsync.NewFeed(t.engine.Flows(), t.tables.Flows.Cap())
	if err == nil {
		t.onClose(feed.Close)
	}
	return feed, err
}

// Learn copies a peer's flows on the control goroutine, so that no plan drops a
// listener, a backend or an SNAT address while a copy is on its way to it.
func (t *tier) Learn(notices []flowrecord.SyncMessage) (refused flowrecord.SyncFailures, err error) {
	err = t.Do(func() error {
		placed := flowsync.Place(notices, t.plan.Load(), t.pools)
		defer placed.Release()
		if placed.NeedsPlan {
			t.Update()
		}
		refused.NoBackend = uint64(placed.Unplaced)
		return t.engine.Flows().ApplySync(placed.Notices, &refused)
	})
	return refused, err
}
