package balance

import (
	"runtime"
	"sync/atomic"
	"time"
)

const (
	// entriesPerSet is how many entries fit a set of four cache lines.
	entriesPerSet = 10
	// spinsBeforeYield is long enough for a running goroutine to release a set's lock.
	// If it takes longer, the holder was preempted and needs the processor back.
	spinsBeforeYield = 1 << 12
)

// entry ties a client to a backend. A client has several if its flows are on several backends,
// and then the earliest that a picker can use decides.
type entry struct {
	client uint64
	epoch  epoch // noEpoch in a free entry
	serial Hold  // rises with each entry that its set gets
	// proven is set once the client has had a flow that one forged packet cannot make.
	proven bool
	flows  uint32        // those that are open
	usedAt time.Duration // when the last one ended; 0 while there are any
}

func (e entry) before(other entry) bool { return int32(e.serial-other.serial) < 0 }

// The low bits of an entry's use. The rest is its flows if it is open, and otherwise its usedAt.
const (
	useOpen = 1 << iota
	useProven
	useShift = iota
)

// affinitySet is a few entries under a sequence lock. The control plane reads them without
// taking it, and so never holds up a worker.
type affinitySet struct {
	version atomic.Uint64 // guards the entries; odd while locked
	made    atomic.Uint32 // how many entries it has had
	clients [entriesPerSet]atomic.Uint64
	names   [entriesPerSet]atomic.Uint64 // the epoch and the serial
	uses    [entriesPerSet]atomic.Uint64
}

func (s *affinitySet) load(i int) entry {
	name, use := s.names[i].Load(), s.uses[i].Load()
	e := entry{client: s.clients[i].Load(), epoch: epoch(name >> 32), serial: Hold(name), proven: use&useProven != 0}
	if use&useOpen != 0 {
		e.flows = uint32(use >> useShift)
	} else {
		e.usedAt = time.Duration(use >> useShift)
	}
	return e
}

func (s *affinitySet) store(i int, e entry) {
	s.clients[i].Store(e.client)
	s.names[i].Store(uint64(e.epoch)<<32 | uint64(e.serial))
	s.storeUse(i, e)
}

func (s *affinitySet) storeUse(i int, e entry) {
	use := uint64(e.usedAt) << useShift
	if e.flows > 0 {
		use = uint64(e.flows)<<useShift | useOpen
	}
	if e.proven {
		use |= useProven
	}
	s.uses[i].Store(use)
}

// entriesOf yields the indexes of a client's entries.
func (s *affinitySet) entriesOf(client uint64) func(yield func(int) bool) {
	return func(yield func(int) bool) {
		for i := range s.clients {
			if s.clients[i].Load() == client && !yield(i) {
				return
			}
		}
	}
}

// heldBy returns the index of the entry that a flow holds, or none if that is gone.
func (s *affinitySet) heldBy(client uint64, h Hold) int {
	for i := range s.entriesOf(client) {
		if e := s.load(i); e.serial == h && e.flows > 0 {
			return i
		}
	}
	return none
}

// read calls look until no change has disturbed it.
func (s *affinitySet) read(look func()) {
	for {
		version := s.awaitUnlocked()
		look()
		if s.version.Load() == version {
			return
		}
	}
}

func (s *affinitySet) entries() (all [entriesPerSet]entry) {
	s.read(func() {
		for i := range all {
			all[i] = s.load(i)
		}
	})
	return all
}

func (s *affinitySet) awaitUnlocked() uint64 {
	for spins := 1; ; spins++ {
		if version := s.version.Load(); version%2 == 0 {
			return version
		}
		if spins%spinsBeforeYield == 0 {
			runtime.Gosched()
		}
	}
}

func (s *affinitySet) lock() {
	for {
		version := s.awaitUnlocked()
		if s.version.CompareAndSwap(version, version+1) {
			return
		}
	}
}

func (s *affinitySet) unlock() { s.version.Add(1) }
