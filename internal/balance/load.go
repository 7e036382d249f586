package balance

import "sync/atomic"

const cacheLine = 64

// Load is one backend's live counters, shared by every worker. It fills a
// cache line, so that traffic to one backend does not slow another's.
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

	_ [cacheLine - 3*4]byte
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
