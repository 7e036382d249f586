package health

import (
	"context"
	"errors"
	"sync/atomic"
)

// RangePort learns whether a backend keeps the first port of a range open. A server that does is
// checked there like any other. One that opens ports for single clients, as FTP does, is left alone.
// Its values are a stored format.
type RangePort struct{ atomic.Int32 }

// Below alwaysOpen, a RangePort counts the passes since the first check. A port that waits for one
// client passes only once.
const idle, alwaysOpen = -1, 2

// Probe returns a probe that runs mustBeOpen or mayBeIdle, as it has learned.
func (r *RangePort) Probe(mustBeOpen, mayBeIdle Probe) Probe {
	return func(ctx context.Context) error {
		state := r.Load()
		if state == idle {
			return mayBeIdle(ctx)
		}
		err := mustBeOpen(ctx)
		switch {
		case state >= alwaysOpen, errors.Is(err, ErrInconclusive), errors.Is(err, context.Canceled):
		case err == nil:
			r.Add(1)
		default:
			r.Store(idle)
			if ctx.Err() == nil {
				return mayBeIdle(ctx)
			}
			return probeError{"the range's first port is silent, and need not be open", ErrInconclusive}
		}
		return err
	}
}
