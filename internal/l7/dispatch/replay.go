package dispatch

import (
	"errors"
	"sync"

	"example.com/fwd/internal/wire/httpmsg"
)

// ErrSuperseded ends a reader that another has replaced.
var ErrSuperseded = errors.New("a later attempt has the body")

// Replay lets several attempts read one body. The body streams: it is kept as
// it passes, and let go once it outgrows the limit.
type Replay struct {
	source httpmsg.Body
	limit  int
	// An abandoned attempt may still be waiting for the client. What it gets is
	// kept for its successor, who queues here.
	fetching sync.Mutex

	mu      sync.Mutex
	kept    []byte
	dropped int64 // bytes before kept
	err     error // how the source ended
	latest  *reader
}

// NewReplay keeps up to limit bytes of source.
func NewReplay(source httpmsg.Body, limit int) *Replay { return &Replay{source: source, limit: limit} }

// Open returns the body from its start, or nil if that is gone. Earlier readers
// go on only if the body is Complete.
func (r *Replay) Open() httpmsg.Body {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.dropped > 0 {
		return nil
	}
	r.latest = &reader{Replay: r}
	return r.latest
}

// Intact reports whether Open would succeed.
func (r *Replay) Intact() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.dropped == 0
}

// Complete reports whether all of the body is in memory.
func (r *Replay) Complete() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.dropped == 0 && httpmsg.Ended(r.err)
}

type reader struct {
	*Replay
	offset int64
}

func (r *reader) Read(p []byte) (int, error) {
	if n, err := r.recall(p); n > 0 || err != nil {
		return n, err
	}
	r.fetching.Lock()
	defer r.fetching.Unlock()
	if n, err := r.recall(p); n > 0 || err != nil {
		return n, err
	}
	n, err := r.source.Read(p)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.err = err
	r.offset += int64(n)
	if r.latest == r && r.offset > int64(r.limit) {
		r.kept, r.dropped = nil, r.offset
	} else {
		r.kept = append(r.kept, p[:n]...)
	}
	return n, err
}

// recall reads what is kept. It returns nothing if the source is due.
func (r *reader) recall(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.offset < r.dropped {
		return 0, ErrSuperseded
	}
	rest := r.kept[r.offset-r.dropped:]
	n := copy(p, rest)
	r.offset += int64(n)
	switch {
	case n < len(rest):
		return n, nil
	case r.err == nil && r.latest != r:
		return 0, ErrSuperseded
	}
	return n, r.err
}

func (r *reader) Ready() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.err != nil || r.offset < r.dropped+int64(len(r.kept))
}

func (r *reader) Trailer() httpmsg.Header { return r.source.Trailer() }
