package verdict

import "time"

const (
	// minAttempts in a row without a success show that clients get nothing, once the last of them
	// has had answerTime to succeed. That holds until a success, or until none has come for streakLife.
	minAttempts = 3
	answerTime  = 1500 * time.Millisecond
	streakLife  = 45 * time.Second
)

// streak follows the attempts since the last success. T is the counters that explain it.
type streak[T any] struct {
	tried, served uint64
	before        T // when the streak began
	latest        T
	length        uint64
	began, grew   time.Time
	longSince     time.Time // when length reached minAttempts
	servedAt      time.Time
}

// update takes the counters' new values, and reports whether the streak shows a failure.
func (s *streak[T]) update(tried, served uint64, counters T, now time.Time) (failing bool) {
	if tried < s.tried { // the counters are new
		*s = streak[T]{}
	}
	switch {
	case served != s.served:
		s.length, s.longSince, s.servedAt = 0, time.Time{}, now
	case tried > s.tried:
		if s.length == 0 {
			s.before, s.began = s.latest, now
		}
		s.length, s.grew = s.length+tried-s.tried, now
	case now.Sub(s.grew) > streakLife:
		s.length, s.longSince = 0, time.Time{}
	}
	s.tried, s.served, s.latest = tried, served, counters
	if s.length >= minAttempts && s.longSince.IsZero() {
		s.longSince = now
	}
	return s.length >= minAttempts && now.Sub(s.longSince) >= answerTime
}

// streaks forgets those that a round of updates has left out.
type streaks[K comparable, T any] struct{ current, previous map[K]*streak[T] }

func (all *streaks[K, T]) nextRound() { all.previous, all.current = all.current, map[K]*streak[T]{} }

func (all *streaks[K, T]) of(key K) *streak[T] {
	s := all.previous[key]
	if s == nil {
		s = new(streak[T])
	}
	all.current[key] = s
	return s
}
