package rig

import (
	"context"
	"fmt"

	"example.com/fwd/bench/internal/wire"
)

// counters holds the reflector's count of frames that came back correct or were
// to be dropped, and fwd's own counters.
type counters struct {
	handled, received, opened uint64
	tracked                   int
	drops                     map[string]uint64
}

func (f *Fwd) readCounters(ctx context.Context) (counters, error) {
	status, err := f.Instance.Status(ctx)
	if err != nil {
		return counters{}, err
	}
	handled := f.programs.Correct()
	if f.isDropping() {
		handled = f.programs.Seeded()
	}
	return counters{handled, status.Workers[0].ReceivedFrames, status.Services[0].FlowsTotal, status.Flows.Tracked, status.Drops}, nil
}

func (t counters) bypassedSince(before counters) float64 {
	return max(1-float64(t.received-before.received)/float64(t.handled-before.handled), 0)
}

// Audit checks fwd's counters since the warm-up: flows were opened only where the
// case has new ones to track, and no frame bypassed the worker without offload. It
// returns the share of frames that no worker saw.
func (f *Fwd) Audit(ctx context.Context) (bypassed float64, err error) {
	if f.isDropping() {
		if err := f.auditDrops(ctx); err != nil {
			return 0, err
		}
	}
	now, err := f.readCounters(ctx)
	if err != nil {
		return 0, err
	}
	handled, opened, bypassed := now.handled-f.afterWarmUp.handled, now.opened-f.afterWarmUp.opened, now.bypassedSince(f.afterWarmUp)
	opens, newFlows := f.Flows == NewFlows && f.Variant.tracks(f.Kind), handled
	if f.Kind == wire.ShortFlows {
		newFlows /= wire.ShortPackets
	}
	switch {
	case opens && f.Variant == Workers && opened < newFlows:
		err = fmt.Errorf("%d packets opened only %d flows", handled, opened)
	case !opens && opened > 0:
		err = fmt.Errorf("%d flows were opened in a table that should have needed no more", opened)
	case f.Variant == Workers && bypassed > 0:
		err = fmt.Errorf("%.2g%% of the frames did not pass the worker", 100*bypassed)
	}
	if err != nil {
		return 0, fmt.Errorf("%s: %w", f.Name, err)
	}
	return bypassed, nil
}
