package health

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// frozenAfter is how many timeouts a server gets to show that it is only slow.
const frozenAfter = 10

var (
	// errTimeoutAfterConnect marks a timeout on a connection that the host's kernel accepted.
	errTimeoutAfterConnect = fmt.Errorf("%w: late", ErrRefused)
	// errNoData marks such a timeout when the server sent nothing at all.
	errNoData = fmt.Errorf("%w: mute", ErrRefused)
)

// trackingConn notes whether the peer has sent anything.
type trackingConn struct {
	net.Conn
	received atomic.Bool
}

func (c *trackingConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if n > 0 {
		c.received.Store(true)
	}
	return n, err
}

// classify tells a mute server's timeout from any other failure.
func (c *trackingConn) classify(err error) error {
	if errors.Is(err, errTimeoutAfterConnect) && !c.received.Load() {
		return probeError{err.Error(), errNoData}
	}
	return err
}

// freezeDetector tells a frozen server from a slow one, which look alike within one
// timeout. While checks find a server mute, it keeps one more probe open
// beside them, with much more patience.
type freezeDetector struct {
	mu        sync.Mutex
	cancel    context.CancelFunc // nil unless a patient probe is out
	frozenFor time.Duration      // how long the last one waited in vain, or 0
}

// classify returns the result of a check, made silent if the server is frozen.
func (v *freezeDetector) classify(ctx context.Context, plan Plan, result Result) Result {
	v.mu.Lock()
	defer v.mu.Unlock()
	if !result.noData {
		if result.serverResponded() {
			v.finishLocked(0)
		}
		return result
	}
	if v.cancel == nil {
		ctx, v.cancel = context.WithCancel(ctx)
		go v.runLongProbe(ctx, frozenAfter*plan.Timeout, plan.Probe)
	}
	if v.frozenFor > 0 {
		result.Outcome, result.Reason = Silent, fmt.Sprintf("frozen: connected, but sent nothing for %s", v.frozenFor)
	}
	return result
}

func (v *freezeDetector) runLongProbe(ctx context.Context, timeout time.Duration, probe Probe) {
	result := Run(ctx, timeout, probe)
	v.mu.Lock()
	defer v.mu.Unlock()
	switch {
	case ctx.Err() != nil: // a check has heard from the server since
	case result.noData:
		v.finishLocked(timeout)
	case result.serverResponded():
		v.finishLocked(0)
	default:
		v.finishLocked(v.frozenFor)
	}
}

func (v *freezeDetector) finishLocked(frozenFor time.Duration) {
	if v.cancel != nil {
		v.cancel()
	}
	v.cancel, v.frozenFor = nil, frozenFor
}
