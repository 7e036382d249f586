package l4

import (
	"example.com/fwd/internal/l4/flowsync"
	"example.com/fwd/internal/worker/flowrecord"
)

func (t *tier) OpenSyncFeed() (*flowsync.Feed, error) {
	t.tables.Share(!t.Ownership.Upgraded())
	feed, err := flowsync.NewFeed(t.engine.Flows(), t.tables.Flows.Cap())
	if err == nil {
		t.onClose(feed.Close)
	}
	return feed, err
}

// ApplySync runs on the control goroutine, so that no new plan can remove a listener, backend or
// SNAT address between resolving a replica's IDs and inserting it.
func (t *tier) ApplySync(messages []flowrecord.SyncMessage) (failures flowrecord.SyncFailures, err error) {
	err = t.Do(func() error {
		resolved := flowsync.Resolve(messages, t.plan.Load(), t.pools)
		defer resolved.Release()
		if resolved.NeedsPlan {
			t.Update()
		}
		if pinned := t.planner.ExpectReplicas(resolved.Messages); pinned {
			t.Update()
		}
		failures.NoBackend = uint64(resolved.Unresolved)
		return t.engine.Flows().ApplySync(resolved.Messages, &failures)
	})
	return failures, err
}
