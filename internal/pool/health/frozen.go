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
	// errLate marks a timeout on a connection that the host's kernel accepted.
	errLate = fmt.Errorf("%w: late", ErrRefused)
	// errMute marks such a timeout when the server sent nothing at all.
	errMute = fmt.Errorf("%w: mute", ErrRefused)
)

// listeningConn notes whether the peer has sent anything.
type listeningConn struct {
	net.Conn
	heard atomic.Bool
}

func (c *listeningConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if n > 0 {
		c.heard.Store(true)
	}
	return n, err
}

// classify tells a mute server's timeout from any other failure.
func (c *listeningConn) classify(err error) error {
	if errors.Is(err, errLate) && !c.heard.Load() {
		return failure{err.Error(), errMute}
	}
	return err
}

// vigil tells a frozen server from a slow one, which look alike within one
// timeout. While checks find a server mute, it keeps one more probe open
// beside them, with much more patience.
type vigil struct {
	mu      sync.Mutex
	abandon context.CancelFunc // nil unless a patient probe is out
	muteFor time.Duration      // how long the last one waited in vain, or 0
}

// judge returns the result of a check, made silent if the server is frozen.
func (v *vigil) judge(ctx context.Context, plan Plan, result Result) Result {
	v.mu.Lock()
	defer v.mu.Unlock()
	if !result.mute {
		if result.showsLife() {
			v.conclude(0)
		}
		return result
	}
	if v.abandon == nil {
		ctx, v.abandon = context.WithCancel(ctx)
		go v.wait(ctx, frozenAfter*plan.Timeout, plan.Probe)
	}
	if v.muteFor > 0 {
		result.Outcome, result.Reason = Silent, fmt.Sprintf("frozen: connected, but sent nothing for %s", v.muteFor)
	}
	return result
}

func (v *vigil) wait(ctx context.Context, patience time.Duration, probe Probe) {
	result := Run(ctx, patience, probe)
	v.mu.Lock()
	defer v.mu.Unlock()
	switch {
	case ctx.Err() != nil: // a check has heard from the server since
	case result.mute:
		v.conclude(patience)
	case result.showsLife():
		v.conclude(0)
	default:
		v.conclude(v.muteFor)
	}
}

func (v *vigil) conclude(muteFor time.Duration) {
	if v.abandon != nil {
		v.abandon()
	}
	v.abandon, v.muteFor = nil, muteFor
}
