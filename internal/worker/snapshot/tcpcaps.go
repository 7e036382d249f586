package snapshot

import "sync/atomic"

// BackendTCPCaps is the lowest TCP capabilities that a listener's backends have shown,
// so that the SYN proxy promises clients no more. It lives as long as its listener.
type BackendTCPCaps struct {
	mss, stamps least
}

// The values of BackendTCPCaps.stamps.
const (
	unstamped = iota + 1
	stamped
)

// MSS is the least that a backend has announced, or 0 if none has.
func (t *BackendTCPCaps) MSS() uint16 { return uint16(t.mss.word.Load()) }

// LacksTimestamps reports whether some backend has declined timestamps.
func (t *BackendTCPCaps) LacksTimestamps() bool { return uint16(t.stamps.word.Load()) == unstamped }

// LearnMSS notes what a backend announced.
func (t *BackendTCPCaps) LearnMSS(backend uint32, mss uint16) { t.mss.learn(backend, mss) }

// LearnTimestamps notes how a backend answered an offer of timestamps.
func (t *BackendTCPCaps) LearnTimestamps(backend uint32, accepted bool) {
	if accepted {
		t.stamps.learn(backend, stamped)
	} else {
		t.stamps.learn(backend, unstamped)
	}
}

// Forget drops what was learned from backends that are gone.
func (t *BackendTCPCaps) Forget(gone map[uint32]bool) {
	for _, l := range []*least{&t.mss, &t.stamps} {
		if word := l.word.Load(); gone[uint32(word>>16)] {
			l.word.CompareAndSwap(word, 0)
		}
	}
}

// least is the lowest value that any backend has shown, in the low 16 bits, and that
// backend's ID above. Only the same backend can raise it.
type least struct{ word atomic.Uint64 }

func (l *least) learn(backend uint32, shown uint16) {
	for next := uint64(backend)<<16 | uint64(shown); shown != 0; {
		word := l.word.Load()
		replaces := word == 0 || shown < uint16(word) || uint32(word>>16) == backend
		if !replaces || word == next || l.word.CompareAndSwap(word, next) {
			return
		}
	}
}
