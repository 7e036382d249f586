// Package logqueue keeps a slow or blocked log from delaying those who write to it. Lines
// wait in a bounded queue for one goroutine, and those that find no room are counted.
package logqueue

import (
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"example.com/fwd/internal/sys/concurrent"
)

const (
	maxLines = 4096
	maxBytes = 4 << 20
	// FlushTimeout is how long the end of a process may wait for its log.
	FlushTimeout = time.Second
	// reportInterval keeps the reports of losses from crowding a log that is merely slow.
	reportInterval = time.Second
)

// Queue stands before a logger. It is safe for concurrent use.
type Queue struct {
	// Log never waits.
	Log *zap.Logger

	out    zapcore.Core
	lines  chan line
	closed chan struct{}
	bytes  atomic.Int64 // of the lines in the queue

	lost, reported atomic.Uint64
}

// line is an entry to write, or else a mark that tells when the earlier ones are written.
type line struct {
	entry   *zapcore.CheckedEntry
	fields  []zap.Field
	size    int64
	reached chan struct{}
}

// New returns a queue that writes to out until Close.
func New(out *zap.Logger) *Queue {
	q := &Queue{out: out.Core(), lines: make(chan line, maxLines), closed: make(chan struct{})}
	q.Log = out.WithOptions(zap.WrapCore(func(c zapcore.Core) zapcore.Core { return core{c, q} }))
	go q.run()
	return q
}

// Lost counts the lines that found no room, or could not be written.
func (q *Queue) Lost() uint64 { return q.lost.Load() }

// Losing reports whether lines were lost that the log has not been able to tell of yet.
func (q *Queue) Losing() bool { return q.reported.Load() != q.lost.Load() }

// Close waits up to FlushTimeout for the queued lines, and discards the rest.
func (q *Queue) Close() {
	q.flush()
	close(q.closed)
}

func (q *Queue) flush() {
	reached, timeout := make(chan struct{}), time.After(FlushTimeout)
	select {
	case q.lines <- line{reached: reached}:
	case <-timeout:
		return
	}
	select {
	case <-reached:
	case <-timeout:
	}
}

func (q *Queue) add(l line) {
	if total := q.bytes.Add(l.size); total <= maxBytes {
		select {
		case q.lines <- l:
			return
		default:
		}
	}
	q.bytes.Add(-l.size)
	q.lost.Add(1)
}

func (q *Queue) run() {
	ticker := time.NewTicker(reportInterval)
	defer ticker.Stop()
	for !concurrent.Poll(q.closed) {
		select {
		case <-q.closed:
		case <-ticker.C:
			q.reportLosses()
		case l := <-q.lines:
			if l.reached != nil {
				q.reportLosses()
				close(l.reached)
			} else if err := write(l.entry, l.fields...); err != nil {
				q.lost.Add(1)
			}
			q.bytes.Add(-l.size)
		}
	}
}

func (q *Queue) reportLosses() {
	lost, reported := q.lost.Load(), q.reported.Load()
	if lost == reported {
		return
	}
	entry := zapcore.Entry{Level: zap.WarnLevel, Time: time.Now(), Message: "log lines were lost, because the log did not take them"}
	if checked := q.out.Check(entry, nil); checked != nil {
		if err := write(checked, zap.Uint64("lines", lost-reported)); err != nil {
			return
		}
	}
	q.reported.Store(lost)
}
