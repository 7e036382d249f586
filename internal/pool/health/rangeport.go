package health

import (
	"context"
	"errors"
	"sync/atomic"
)

// RangePort learns whether a backend keeps the first port of a range open. A server that does is
// checked there like any other. One that opens ports for single clients, as FTP does, is left alone.
// It holds the port, and below that what has been learned. Its values are a stored format.
type RangePort struct{ atomic.Int32 }

// Below alwaysOpen, the passes since the first check are counted. A port that waits for one client
// passes only once.
const alwaysOpen, idle, learnedBits = 2, 3, 2

func (r *RangePort) learned() int32 { return r.Load() & (1<<learnedBits - 1) }

func (r *RangePort) learn(state int32) { r.Store(r.Load()>>learnedBits<<learnedBits | state) }

// AlwaysOpen reports whether a closed port is a failure.
func (r *RangePort) AlwaysOpen() bool { return r.learned() == alwaysOpen }

// FollowPeers is for a backend whose peers keep the port open. Its server was probably down at first.
func (r *RangePort) FollowPeers() {
	if r.learned() == idle {
		r.learn(alwaysOpen)
	}
}

// Probe returns a probe that runs mustBeOpen or mayBeIdle, as it has learned of this port.
func (r *RangePort) Probe(port uint16, mustBeOpen, mayBeIdle Probe) Probe {
	if r.Load()>>learnedBits != int32(port) {
		r.Store(int32(port) << learnedBits)
	}
	return func(ctx context.Context) error {
		state := r.learned()
		if state == idle {
			return mayBeIdle(ctx)
		}
		err := mustBeOpen(ctx)
		switch {
		case state == alwaysOpen, errors.Is(err, ErrInconclusive), errors.Is(err, context.Canceled):
		case err == nil:
			r.learn(state + 1)
		default:
			r.learn(idle)
			if ctx.Err() == nil {
				return mayBeIdle(ctx)
			}
			return probeError{"the range's first port is silent, and need not be open", ErrInconclusive}
		}
		return err
	}
}
