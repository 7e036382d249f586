package dispatch

import (
	"context"
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l7/breaker"
	"example.com/fwd/internal/sys/concurrent"
	"example.com/fwd/internal/sys/descriptors"
	"example.com/fwd/internal/sys/panics"
	"example.com/fwd/internal/wire/httpmsg"
)

const (
	// maxMirrorAnswer is how much of an answer is read so that its connection can be reused.
	maxMirrorAnswer = 1 << 20
	// shortagePause is how long nothing is copied after descriptors have run out.
	shortagePause = 10 * time.Second
)

// mirrorCounters outlive reloads. Each request of the share ends as answered, failed or skipped.
type mirrorCounters struct {
	active                    breaker.Breaker
	answered, failed, skipped atomic.Uint64
}

// MirrorTo names the pool of the settings' Mirror. It must be called before their first request.
func (s *Settings) MirrorTo(t Target) { s.mirror = t }

// mirror starts a copy of the job's request, if that is in the share. The copy has a goroutine of
// its own and nothing of the client's, and it is sent only once its whole body is in memory. So
// the real request never waits for it.
func (j *Job) mirror() {
	settings, counters, r := j.state.Mirror, &j.pool.copies, j.Request
	if settings == nil || rand.N(100) >= settings.Share {
		return
	}
	if r.Upgrade != "" || r.Length > int64(settings.MaxBody) || carriesLogin(r.Header) ||
		descriptors.RanOutSince(time.Now().Add(-shortagePause)) || !counters.active.TryAcquire(settings.MaxActive) {
		counters.skipped.Add(1)
		return
	}
	request := *r
	request.Header, request.ExpectContinue = slices.Clone(r.Header), false
	var recording *recordedBody
	if inMemory, ok := r.Body.(*httpmsg.MemoryBody); ok {
		request.Body = new(*inMemory)
	} else if r.Body != nil {
		recording = &recordedBody{Body: r.Body, limit: settings.MaxBody, ended: make(chan struct{})}
		j.Request = new(*r)
		j.Request.Body = recording
	}
	to, job := j.state.mirror, &Job{
		Request: &request, Conn: &httpmsg.ConnInfo{ListenPort: j.Conn.ListenPort}, Client: j.Client,
		Timeouts: config.HTTPTimeouts{Body: settings.Timeout, Response: settings.Timeout, Stream: settings.Timeout},
	}
	go panics.Contain(func() {
		defer counters.active.Release()
		if recording != nil {
			request.Body = recording.await(settings.Timeout)
		}
		switch {
		case recording != nil && request.Body == nil:
			counters.skipped.Add(1)
		case to.sendCopy(job, settings.Timeout):
			counters.answered.Add(1)
		default:
			counters.failed.Add(1)
		}
	})
}

// sendCopy drops the answer, and reports whether it was a good one.
func (t Target) sendCopy(j *Job, timeout time.Duration) (answered bool) {
	ctx, cancel := context.WithTimeoutCause(context.Background(), timeout, responseTimeout)
	defer cancel()
	a, fault := t.Do(ctx, j)
	if fault != nil {
		return false
	}
	defer a.Close()
	if a.Body != nil {
		_, _ = io.CopyN(io.Discard, a.Body, maxMirrorAnswer) // an error becomes the attempt's fault
	}
	return a.fault == nil && !a.failureCounted
}

// recordedBody keeps what the real request reads of a streaming body.
type recordedBody struct {
	httpmsg.Body
	limit int
	ended chan struct{} // closed once the recording is complete or given up

	mu       sync.Mutex // guards the fields below, and is never held while anything waits
	stopped  bool
	content  []byte
	complete httpmsg.Body
}

func (b *recordedBody) Read(p []byte) (int, error) {
	n, err := b.Body.Read(p)
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.stopped {
		return n, err
	}
	fits := len(b.content)+n <= b.limit
	if fits {
		b.content = append(b.content, p[:n]...)
	}
	if fits && httpmsg.IsEOF(err) {
		b.complete = &copiedBody{httpmsg.MemoryBody{Unread: b.content}, slices.Clone(b.Trailer())}
	}
	if !fits || err != nil {
		b.stopped = true
		close(b.ended)
	}
	return n, err
}

// await returns the whole body, or nil. Either way the recording lets go of its memory, since the
// real request may last much longer.
func (b *recordedBody) await(timeout time.Duration) (body httpmsg.Body) {
	concurrent.Await(b.ended, timeout)
	b.mu.Lock()
	defer b.mu.Unlock()
	body, b.complete, b.content, b.stopped = b.complete, nil, nil, true
	return body
}

// copiedBody is a body in memory that may have a trailer.
type copiedBody struct {
	httpmsg.MemoryBody
	trailer httpmsg.Header
}

func (b *copiedBody) Trailer() httpmsg.Header { return b.trailer }
