package dispatch

import (
	"errors"
	"sync"

	"example.com/fwd/internal/wire/httpmsg"
)

// errSuperseded is returned to a reader once a later attempt has taken over the body.
var errSuperseded = errors.New("a later attempt has the body")

// replayBuffer lets several attempts read one streaming request body. It keeps a
// copy of what has been read, until that exceeds the limit.
type replayBuffer struct {
	source httpmsg.Body
	limit  int
	// sourceMu serialises reads of source, and is taken before mu. An abandoned
	// attempt may still be blocked in such a read. The next attempt waits here, and
	// then finds those bytes in the buffer.
	sourceMu sync.Mutex

	mu       sync.Mutex // guards the fields below
	buffered []byte
	dropped  int64 // bytes that came before buffered, and were discarded
	err      error // the error, or io.EOF, that ended source
	latest   *replayReader
}

func newReplayBuffer(source httpmsg.Body, limit int) *replayBuffer {
	return &replayBuffer{source: source, limit: limit}
}

// open returns a reader from the start of the body, or nil if that has been
// discarded. Earlier readers keep working only if the body is complete.
func (r *replayBuffer) open() httpmsg.Body {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.dropped > 0 {
		return nil
	}
	r.latest = &replayReader{replayBuffer: r}
	return r.latest
}

// replayable reports whether open would succeed.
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

// readBuffered reads from the buffer. It returns 0 and nil if the source must be read next.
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
	// A request that is not idempotent can be resent only if the backend says that
	// it did not process it, which only HTTP/2 can do.
	if !j.Request.Idempotent() && !j.state.Upstream.HTTP2 {
		limit = 0
	}
	j.replay = newReplayBuffer(j.Request.Body, limit)
}

// openBody returns the request's body from its first byte, and false if that is no longer possible.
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
