package dispatch

import (
	"errors"
	"sync"

	"example.com/fwd/internal/wire/httpmsg"
)

// errSuperseded ends a reader that another has replaced.
var errSuperseded = errors.New("a later attempt has the body")

// replayBuffer lets several attempts read one body. The body streams: it is kept as
// it passes, and let go once it outgrows the limit.
type replayBuffer struct {
	source httpmsg.Body
	limit  int
	// An abandoned attempt may still be waiting for the client. What it gets is
	// kept for its successor, who queues here.
	sourceMu sync.Mutex

	mu       sync.Mutex
	buffered []byte
	dropped  int64 // bytes before kept
	err      error // how the source ended
	latest   *replayReader
}

// newReplayBuffer keeps up to limit bytes of source.
func newReplayBuffer(source httpmsg.Body, limit int) *replayBuffer {
	return &replayBuffer{source: source, limit: limit}
}

// open returns the body from its start, or nil if that is gone. Earlier readers
// go on only if the body is Complete.
func (r *replayBuffer) open() httpmsg.Body {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.dropped > 0 {
		return nil
	}
	r.latest = &replayReader{replayBuffer: r}
	return r.latest
}

// replayable reports whether Open would succeed.
func (r *replayBuffer) replayable() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.dropped == 0
}

// complete reports whether all of the body is in memory.
func (r *replayBuffer) complete() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.dropped == 0 && httpmsg.IsEOF(r.err)
}

type replayReader struct {
	*replayBuffer
	offset int64
}

func (r *replayReader) Read(p []byte) (int, error) {
	if n, err := r.readBuffered(p); n > 0 || err != nil {
		return n, err
	}
	r.sourceMu.Lock()
	defer r.sourceMu.Unlock()
	if n, err := r.readBuffered(p); n > 0 || err != nil {
		return n, err
	}
	n, err := r.source.Read(p)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.err = err
	r.offset += int64(n)
	if r.latest == r && r.offset > int64(r.limit) {
		r.buffered, r.dropped = nil, r.offset
	} else {
		r.buffered = append(r.buffered, p[:n]...)
	}
	return n, err
}

// readBuffered reads what is kept. It returns nothing if the source is due.
func (r *replayReader) readBuffered(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.offset < r.dropped {
		return 0, errSuperseded
	}
	rest := r.buffered[r.offset-r.dropped:]
	n := copy(p, rest)
	r.offset += int64(n)
	switch {
	case n < len(rest):
		return n, nil
	case r.err == nil && r.latest != r:
		return 0, errSuperseded
	}
	return n, r.err
}

func (r *replayReader) Ready() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.err != nil || r.offset < r.dropped+int64(len(r.buffered))
}

func (r *replayReader) Trailer() httpmsg.Header { return r.source.Trailer() }

func (j *Job) bufferBody() {
	if _, inMemory := j.Request.Body.(*httpmsg.MemoryBody); inMemory || j.Request.Body == nil {
		return
	}
	limit := j.state.Retries.Buffer
	// Only HTTP/2 can say of a request that was sent that it was not acted on.
	if !j.Request.Idempotent() && !j.state.Upstream.HTTP2 {
		limit = 0
	}
	j.replay = newReplayBuffer(j.Request.Body, limit)
}

// openBody returns the body from its first byte, or fails.
func (j *Job) openBody() (httpmsg.Body, bool) {
	if j.replay != nil {
		body := j.replay.open()
		return body, body != nil
	}
	if inMemory, ok := j.Request.Body.(*httpmsg.MemoryBody); ok {
		return new(*inMemory), true
	}
	return nil, true
}
