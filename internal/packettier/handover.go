package packettier

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/handover"
)

// Handed is a successor that has been told to start.
type Handed struct {
	Successor *handover.Successor
	Flows     int
	PausedAt  time.Time // zero if there were no workers to pause
}

func (t *tier) HandOver(command []string, listeners map[string]*os.File) (Handed, error) {
	t.Update() // so that the catalog has the IDs that the workers use
	catalog := t.catalog()
	catalog.Pools = t.pools.Save(true)
	successor, err := t.Tenure.StartSuccessor(command, handover.Manifest{
		Catalog: catalog, Traces: t.traces(), Sockets: t.nics.Layout(), Flows: t.tables.Counts().Lasting(),
		Cookies: t.tables.Cookies.Save(t.engine.Now()),
	}, listeners)
	if err != nil {
		return Handed{}, errors.Join(err, t.nics.Reattach())
	}
	t.mirror.Stop()
	t.engine.ReviewCache()
	if err := successor.Precopy(t.engine.Flows()); err != nil {
		t.mirror.Start()
		return Handed{}, errors.Join(successor.Abort(err), t.nics.Reattach())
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
		return Handed{}, t.carryOn(successor.Abort(err), successor.NewSockets != "")
	}
	return handed, nil
}

// carryOn forwards again after a handover has failed, and returns the cause.
func (t *tier) carryOn(cause error, rebind bool) error {
	err := t.nics.Reattach()
	if err == nil && rebind {
		if err = t.nics.Bind(); err == nil {
			t.bindWorkers()
		}
	}
	if err == nil {
		err = t.engine.Resume()
	}
	if err != nil {
		return t.Tenure.Abandon(fmt.Errorf("the upgrade failed (%w), and so did going back: %w; start fwd again", cause, err))
	}
	t.mirror.Start()
	return cause
}
