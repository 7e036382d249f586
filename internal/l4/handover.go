package l4

import (
	"sync"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/l4/handover"
)

// HandoverStats describe the flows' move to a successor.
type HandoverStats struct {
	Flows    int
	PausedAt time.Time // zero if there were no workers to pause
}

func (t *tier) BeginHandover() handover.Manifest {
	t.nics.Suspend()
	devices, sockets := t.nics.Export()
	return handover.Manifest{
		Catalog: t.catalog(), Attachments: t.attachments(devices), Sockets: sockets, Flows: t.tables.Counts().Lasting(),
		Cookies: t.tables.Cookies.Save(t.engine.Now()),
	}
}

// SendFlows pauses the workers on the control loop, because a
// Publish under way would wait for ever for a worker that has paused.
func (t *tier) SendFlows(successor *handover.Successor) (stats HandoverStats, err error) {
	// Both may wait, which they must not once the workers have paused.
	t.addresses.suspend()
	t.mirror.Stop()
	if err := successor.Precopy(t.engine.Flows()); err != nil {
		return stats, err
	}
	_ = t.Do(func() error { // the loop outlasts an upgrade
		stats.PausedAt, t.pausedForHandover = time.Now(), true
		t.engine.Pause()
		return nil
	})
	var releasing sync.WaitGroup
	defer releasing.Wait()
	if successor.NewSockets != "" {
		t.Log.Info("the new process binds its own sockets", zap.String("reason", successor.NewSockets))
		releasing.Go(t.nics.Unbind)
	} else {
		t.nics.Yield()
	}
	stats.Flows = t.tables.Flows.Len()
	return stats, successor.FinishFlows()
}

func (t *tier) CancelHandover() error {
	t.addresses.resume()
	_ = t.nics.Resume() // a failure is retried, and keeps the node unready meanwhile
	if t.pausedForHandover {
		t.pausedForHandover = false
		if err := t.Do(t.engine.Resume); err != nil {
			return err
		}
	}
	t.mirror.Stop()
	t.mirror.Start()
	return nil
}
