package acl

import "time"

// Bucket is a single token bucket. Its zero value is full. The caller passes the rate, so that a
// reload can change it.
type Bucket struct{ tokens bucket }

// Take takes a token, if there is one.
func (b *Bucket) Take(r Rate, now time.Duration) bool { return b.tokens.take(r, now) }

// Empty reports whether Take would fail.
func (b *Bucket) Empty(r Rate, now time.Duration) bool {
	return !r.hasToken(b.tokens.word.Load(), 0, now)
}
