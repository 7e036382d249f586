package dataplane

import (
	"errors"
	"time"

	"example.com/fwd/internal/worker/flowrecord"
)

// killStep is how many flows a worker ends between two batches.
const killStep = 64

var errPaused = errors.New("fwd is stopping or being upgraded; try again in a moment")

func (e engineFlows) Kill(records []flowrecord.Record) (killed []flowrecord.Record, err error) {
	killed = records[:0]
	for len(records) > 0 {
		var paused, limited bool
		err = e.runOnWorker(func(p *Pipeline) {
			// In a pause the sockets may be another process's.
			paused, limited = e.paused.Load(), !p.resetLimit.has(2*killStep, p.now)
			if paused || limited {
				return
			}
			for n := 0; n < killStep && len(records) > 0; n, records = n+1, records[1:] {
				if p.kill(&records[0]) {
					killed = append(killed, records[0])
				}
			}
		})
		switch {
		case err != nil:
			return killed, err
		case paused:
			return killed, errPaused
		case limited:
			time.Sleep(time.Millisecond)
		}
	}
	return killed, nil
}

func (t *tracker) kill(r *flowrecord.Record) bool {
	flow, found := t.flows.At(r.Slot)
	if !found {
		return false
	}
	if flow.Key() != r.Key || flow.Service() != r.Service || flow.Backend() != r.Backend {
		flow.Unlock()
		return false
	}
	t.occupancy.noteFinalEnd(r.Slot)
	t.killAndUnlock(&flow)
	return true
}
