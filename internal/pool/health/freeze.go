package health

import (
	"context"
	"fmt"
	"sync"
	"time"
)

// frozenAfter is how many timeouts a server may stay silent before it counts as frozen.
const frozenAfter = 10

var (
	// errTimeoutAfterConnect marks a timeout on a connection that the host's kernel accepted.
	errTimeoutAfterConnect = fmt.Errorf("%w: late", ErrRefused)
	// errNoData marks such a timeout when the server sent nothing at all.
	errNoData = fmt.Errorf("%w: mute", ErrRefused)
)

// freezeDetector distinguishes a frozen server from a slow one, which look alike within
// one timeout. While checks time out with no data, it keeps one extra probe open with a
// much longer timeout.
type freezeDetector struct {
	mu        sync.Mutex         // guards the fields below
	cancel    context.CancelFunc // nil unless a long probe is running
	frozenFor time.Duration      // how long the last long probe waited without data, or 0
}

// classify returns a check's result, changed to Silent if the server is frozen.
func (d *freezeDetector) classify(ctx context.Context, plan Plan, result Result) Result {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !result.noData {
		if result.serverResponded() {
			d.finishLocked(0)
		}
		return result
	}
	if d.cancel == nil {
		ctx, d.cancel = context.WithCancel(ctx)
		go d.runLongProbe(ctx, frozenAfter*plan.Timeout, plan.Probe)
	}
	if d.frozenFor > 0 {
		result.Outcome, result.Reason = Silent, fmt.Sprintf("frozen: connected, but sent nothing for %s", d.frozenFor)
	}
	return result
}

func (d *freezeDetector) runLongProbe(ctx context.Context, timeout time.Duration, probe Probe) {
	result := Run(ctx, timeout, probe)
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case ctx.Err() != nil: // a regular check has had a response meanwhile
	case result.noData:
		d.finishLocked(timeout)
	case result.serverResponded():
		d.finishLocked(0)
	default:
		d.finishLocked(d.frozenFor)
	}
}

func (d *freezeDetector) finishLocked(frozenFor time.Duration) {
	if d.cancel != nil {
		d.cancel()
	}
	d.cancel, d.frozenFor = nil, frozenFor
}
