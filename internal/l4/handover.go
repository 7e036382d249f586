package l4

import (
	"fmt"
	"os"
	"sync"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/l4/handover"
)

// Handed is a successor that has been told to start.
type Handed struct {
	Successor *handover.Successor
	Flows     int
	PausedAt  time.Time // zero if there were no workers to pause
}

func (t *tier) HandOver(command []string, listeners map[string]*os.File) (Handed, error) {
	t.nics.Suspend()
	handed, err := t.handOver(command, listeners)
	if err != nil {
		_ = t.nics.Reclaim() // what fails is tried again, and keeps the node from being ready
	}
	if err != nil && !handed.PausedAt.IsZero() {
		if failed := t.engine.Resume(); failed != nil {
			return Handed{}, t.Tenure.Abandon(fmt.Errorf("the upgrade failed (%w), and so did going back: %w; start fwd again", err, failed))
		}
		t.mirror.Start()
	}
	return handed, err
}

func (t *tier) handOver(command []string, listeners map[string]*os.File) (Handed, error) {
	devices, sockets := t.nics.Bequest()
	t.Update() // so that the catalog has the IDs that the workers use
	catalog := t.catalog()
	catalog.Pools = t.pools.Save(true)
	successor, err := t.Tenure.StartSuccessor(command, handover.Manifest{
		Catalog: catalog, Traces: t.traces(devices), Sockets: sockets, Flows: t.tables.Counts().Lasting(),
		Cookies: t.tables.Cookies.Save(t.engine.Now()),
	}, listeners)
	if err != nil {
		return Handed{}, err
	}
	t.mirror.Stop()
	t.engine.ReviewCache()
	if err := successor.Precopy(t.engine.Flows()); err != nil {
		t.mirror.Start()
		return Handed{}, successor.Abort(err)
	}

	handed := Handed{Successor: successor, PausedAt: time.Now()}
	t.engine.Pause()
	var releasing sync.WaitGroup
	if successor.NewSockets != "" {
		t.Log.Info("the new process binds its own sockets", zap.String("reason", successor.NewSockets))
		releasing.Go(t.nics.Unbind)
	} else {
		t.nics.Yield()
	}
	handed.Flows = t.tables.Flows.Len()
	if err = successor.Transfer(); err == nil {
		err = successor.Commit()
	}
	releasing.Wait()
	if err != nil {
		return handed, successor.Abort(err)
	}
	return handed, nil
}
