package dataplane

import (
	"sync/atomic"
	"time"
)

// traits are what a listener's backends cannot do, so that the SYN proxy does
// not promise it.
type traits struct {
	mss       uint16 // 0: not known
	unstamped bool
}

// traitsMemory is how long the weakest backend counts.
const traitsMemory = time.Minute

// learnedTraits is traits and the second in which they were last shown.
type learnedTraits struct{ word atomic.Uint64 }

func (t *learnedTraits) load() traits {
	word := t.word.Load()
	return traits{uint16(word), word&(1<<16) != 0}
}

func (t *learnedTraits) learn(shown traits, now time.Duration) {
	word, second := t.word.Load(), uint64(now/time.Second)
	if known := t.load(); second-word>>32 <= uint64(traitsMemory/time.Second) {
		weakest := traits{leastMSS(known.mss, shown.mss, 0), known.unstamped || shown.unstamped}
		if weakest == known {
			return
		}
		shown = weakest
	}
	if word = second<<32 | uint64(shown.mss); shown.unstamped {
		word |= 1 << 16
	}
	t.word.Store(word)
}
