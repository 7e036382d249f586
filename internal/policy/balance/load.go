package balance

import (
	"sync"
	"sync/atomic"
	"time"

	"example.com/fwd/internal/policy/acl"
)

const cacheLine = 64

// Load is one backend's live counters. It fills a cache line, so that traffic
// to one backend does not slow another's.
//
// To avoid contention on that line, each worker normally counts flows in its own
// memory. Workers update Active directly only while the load is Watched.
type Load struct {
	picks acl.Bucket // for a Choice with a MaxRate
	// Active counts flows that are not closed. Pick adds to it and the caller subtracts.
	Active atomic.Int32
	// Tracked counts flows that still name the backend's ID. The caller maintains it.
	Tracked atomic.Int32
	// Failures counts connection attempts in a row that were refused or unanswered, and
	// datagrams that were refused. The caller maintains it, and the next two fields.
	Failures atomic.Uint32
	// FailedPort is the service's port in the latest failed connection.
	FailedPort atomic.Uint32
	// RefusedUDPPort is that of the latest refused datagram, or 0. It is stale while Failures is 0.
	RefusedUDPPort atomic.Uint32
	watched        atomic.Bool
	// Untracked is set while a History has the backend as an earlier owner, so that it may
	// have connections that nothing counts.
	Untracked atomic.Bool

	mu               sync.Mutex // guards the two fields below
	workerSum        func() (active, tracked int32)
	lastWorkerActive int32 // the part of Active that came from workerSum

	_ [cacheLine - 60]byte
}

// FailingUDPPort returns the service's port of the latest datagram among the Failures, or 0.
func (l *Load) FailingUDPPort() uint16 {
	if l.Failures.Load() == 0 {
		return 0
	}
	return uint16(l.RefusedUDPPort.Load())
}

// Watched reports whether a policy or a connection limit depends on Active.
func (l *Load) Watched() bool { return l.watched.Load() }

// SetWorkerSum sets the function that sums the flows which workers count in their own
// memory. Call it before there are any. While flows come and go the sums may be too
// high, but never too low.
func (l *Load) SetWorkerSum(sum func() (active, tracked int32)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.workerSum = sum
	l.lastWorkerActive, _ = sum() // left over from an earlier backend with the same ID
}

// Flows returns the backend's flows, with those that workers count themselves, and
// brings Active up to date. It takes a mutex, so workers must not call it.
func (l *Load) Flows() (active, tracked int32) {
	l.mu.Lock()
	defer l.mu.Unlock()
	// Read Tracked first. Its holders release it only after the workers have counted their
	// flows, so in this order no flow is missed.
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
	limit  int32  // 0: none
	rate   uint32 // 0: none
}

func (m *member) full(active int32) bool {
	return m.limit > 0 && active >= m.limit || m.rate > 0 && m.atRate()
}

// bucketRate allows a burst of one second's picks.
func (m *member) bucketRate() acl.Rate {
	return acl.Rate{Every: time.Second / time.Duration(m.rate), Burst: int(m.rate)}
}

func (m *member) atRate() bool { return m.load.picks.Empty(m.bucketRate(), Now()) }

// admit counts one more flow unless that would pass the limit. It does not add first
// and undo later, because another worker could then wrongly see the backend as full.
func (m *member) admit() bool {
	if m.rate > 0 && (m.full(m.load.Active.Load()) || !m.load.picks.Take(m.bucketRate(), Now())) {
		return false
	}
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
