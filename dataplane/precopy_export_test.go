package dataplane

import "time"

const PrecopyRest = precopyRest

// PausedEngine runs errands on a pipeline that has begun a batch. Its clock
// starts a second after that one's, so no flow has had a packet of late.
func (t *Tables) PausedEngine(p *Pipeline) *Engine {
	e := &Engine{tables: t, epoch: time.Now().Add(-p.now - time.Second), workers: []*worker{{pipeline: p}}}
	e.current.Store(p.snap)
	e.paused.Store(true)
	return e
}
