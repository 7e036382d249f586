package balance

import (
	"sync"
	"sync/atomic"
)

const cacheLine = 64

// Load is one backend's live counters. It fills a cache line, so that traffic
// to one backend does not slow another's.
//
// Workers would all write to that line for each flow, so they count flows apart,
// each in its own memory. Only while the load is Watched do they use Active.
type Load struct {
	// Active counts flows that are not closed. Pick adds to it and the caller
	// subtracts.
	Active atomic.Int32
	// Tracked counts flows that still name the backend's ID. The caller
	// maintains it.
	Tracked atomic.Int32
	// Failures counts connection attempts in a row that were refused or
	// unanswered. The caller maintains it.
	Failures atomic.Uint32
	watched  atomic.Bool

	mu               sync.Mutex
	workerSum        func() (active, tracked int32)
	lastWorkerActive int32 // the part of Active that came from apart

	_ [cacheLine - 36]byte
}

// Watched reports whether a policy or a limit goes by Active.
func (l *Load) Watched() bool { return l.watched.Load() }

// CountApart says how to sum the flows that workers count apart, before there
// are any. While flows come and go the sums may be too high, but never too low.
func (l *Load) CountApart(sum func() (active, tracked int32)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.workerSum = sum
	l.lastWorkerActive, _ = sum() // what an earlier holder of the backend's ID has left
}

// Flows adds the flows that are counted apart to those counted here, and brings
// Active up to date with them. It is not for workers.
func (l *Load) Flows() (active, tracked int32) {
	l.mu.Lock()
	defer l.mu.Unlock()
	// This is read first, because a hold ends only after its flows were counted apart.
	held := l.Tracked.Load()
	if l.workerSum != nil {
		active, tracked = l.workerSum()
	}
	delta := active - l.lastWorkerActive
	l.lastWorkerActive = active
	return l.Active.Add(delta), held + tracked
}

// member is what a pick needs to know of a backend.
type member struct {
	load   *Load
	id     uint32
	weight uint32
	limit  int32 // 0: none
}

func (m *member) full(active int32) bool {
	return m.limit > 0 && active >= m.limit
}

// admit counts one more flow unless that would pass the limit. It never adds
// first and undoes later: another worker would see a full backend that is not.
func (m *member) admit() bool {
	if m.limit == 0 {
		m.load.Active.Add(1)
		return true
	}
	for {
		active := m.load.Active.Load()
		if active >= m.limit {
			return false
		}
		if m.load.Active.CompareAndSwap(active, active+1) {
			return true
		}
	}
}
