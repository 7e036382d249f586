package l4

import (
	"fmt"
	"os"
	"sync"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/l4/handover"
)

// HandOverResult describes a successor that has been told to start forwarding.
type HandOverResult struct {
	Successor *handover.Successor
	Flows     int
	PausedAt  time.Time // zero if there were no workers to pause
}

func (t *tier) HandOver(command []string, listeners map[string]*os.File) (HandOverResult, error) {
	t.nics.Suspend()
	result, err := t.handOver(command, listeners)
	if err == nil {
		return result, nil
	}
	_ = t.nics.Resume() // a failure is retried, and keeps the node unready meanwhile
	if !result.PausedAt.IsZero() {
		if failed := t.engine.Resume(); failed != nil {
			return HandOverResult{}, t.Ownership.Abandon(fmt.Errorf("the upgrade failed (%w), and so did going back: %w; start fwd again", err, failed))
		}
		t.mirror.Start()
	}
	return result, err
}

func (t *tier) handOver(command []string, listeners map[string]*os.File) (HandOverResult, error) {
	devices, sockets := t.nics.Export()
	t.Update() // so that the catalog has the IDs that the workers use
	catalog := t.catalog()
	catalog.Pools = t.pools.Save(true)
	successor, err := t.Ownership.StartSuccessor(command, handover.Manifest{
		Catalog: catalog, Attachments: t.attachments(devices), Sockets: sockets, Flows: t.tables.Counts().Lasting(),
		Cookies: t.tables.Cookies.Save(t.engine.Now()),
	}, listeners)
	if err != nil {
		return HandOverResult{}, err
	}
	t.mirror.Stop()
	t.engine.ReviewCache()
	if err := successor.Precopy(t.engine.Flows()); err != nil {
		t.mirror.Start()
		return HandOverResult{}, successor.Abort(err)
	}

	result := HandOverResult{Successor: successor, PausedAt: time.Now()}
	t.engine.Pause()
	var releasing sync.WaitGroup
	if successor.NewSockets != "" {
		t.Log.Info("the new process binds its own sockets", zap.String("reason", successor.NewSockets))
		releasing.Go(t.nics.Unbind)
	} else {
		t.nics.Yield()
	}
	result.Flows = t.tables.Flows.Len()
	err = successor.Commit()
	releasing.Wait()
	if err != nil {
		return result, successor.Abort(err)
	}
	return result, nil
}
