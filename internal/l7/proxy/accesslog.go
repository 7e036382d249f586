package proxy

import (
	"bytes"
	"encoding/json"
	"net/netip"
	"os"
	"sync/atomic"
	"time"

	"example.com/fwd/internal/sys/concurrent"
	"example.com/fwd/internal/sys/panics"
	"example.com/fwd/internal/sys/printable"
)

const (
	logQueueLength  = 4096
	logBatchBytes   = 4096 // PIPE_BUF, so that lines stay whole while two processes share the log in an upgrade
	logCloseTimeout = time.Second
)

// LogEntry is one request's or stream's line in the access log.
type LogEntry struct {
	Time      time.Time  `json:"time"`
	Service   string     `json:"service"`
	Client    netip.Addr `json:"client"`
	ID        string     `json:"request_id,omitempty"`
	Proto     string     `json:"protocol,omitempty"`
	Method    string     `json:"method,omitempty"`
	Host      string     `json:"host,omitempty"`
	Path      string     `json:"path,omitempty"`
	UserAgent string     `json:"user_agent,omitempty"`
	Route     string     `json:"route,omitempty"`
	Pool      string     `json:"pool,omitempty"`
	Backend   string     `json:"backend,omitempty"`
	Attempts  int        `json:"attempts,omitempty"`
	Status    int        `json:"status,omitempty"`
	BytesIn   int64      `json:"bytes_in"`
	BytesOut  int64      `json:"bytes_out"`
	Seconds   float64    `json:"duration_seconds"`
	Fault     string     `json:"fault,omitempty"`
	Detail    string     `json:"detail,omitempty"`
}

// AccessLog writes one line of JSON for each request of a service. A slow disk or
// reader loses entries, and never delays a request. The log outlives reloads,
// which only change its file.
type AccessLog struct {
	entries chan *LogEntry
	lost    atomic.Uint64
	lostAt  atomic.Pointer[time.Time]
	writer  atomic.Pointer[logWriter] // nil while paused
}

// logWriter takes entries from the queue to one file. Each file has a goroutine of
// its own, so that one whose write never returns does not hold up the next.
type logWriter struct {
	stdout  bool
	retired chan struct{} // closed once it is no longer the log's writer
	done    chan struct{}
}

// NewAccessLog returns a log that starts writing at the first SetFile.
func NewAccessLog() *AccessLog { return &AccessLog{entries: make(chan *LogEntry, logQueueLength)} }

// SetFile switches to a file from OpenLogFile, which the log then owns.
func (l *AccessLog) SetFile(file *os.File) {
	w := &logWriter{stdout: file == os.Stdout, retired: make(chan struct{}), done: make(chan struct{})}
	if current := l.writer.Load(); current != nil && current.stdout && w.stdout {
		return // if it is blocked, each reload would add a blocked thread
	}
	if previous := l.writer.Swap(w); previous != nil {
		close(previous.retired)
	}
	go l.run(w, &logFile{file})
}

// Pause closes the file once the queued entries are written. Until the next
// SetFile, later entries are discarded without being counted as lost.
func (l *AccessLog) Pause() {
	if w := l.writer.Swap(nil); w != nil {
		close(w.retired)
	}
}

// Write queues an entry, or counts it as lost if the queue is full.
func (l *AccessLog) Write(e *LogEntry) {
	if l.writer.Load() == nil {
		return
	}
	select {
	case l.entries <- e:
	default:
		l.lose(1)
	}
}

func (l *AccessLog) lose(entries int) {
	l.lost.Add(uint64(entries))
	l.lostAt.Store(new(time.Now()))
}

// LostSince reports whether an entry was lost after the given time.
func (l *AccessLog) LostSince(since time.Time) bool {
	at := l.lostAt.Load()
	return at != nil && at.After(since)
}

// Lost counts the entries that were not written.
func (l *AccessLog) Lost() uint64 { return l.lost.Load() }

// Close waits up to a second for the queued entries to be written.
func (l *AccessLog) Close() {
	if w := l.writer.Load(); w != nil {
		l.Pause()
		concurrent.Await(w.done, logCloseTimeout)
	}
}

func (l *AccessLog) run(w *logWriter, file *logFile) {
	defer close(w.done)
	defer func() { CloseLogFile(file.File) }()
	var batch bytes.Buffer
	encoder := json.NewEncoder(printable.JSONWriter(&batch))
	current := func() bool { return l.writer.Load() == w }
	flush := func(n int) {
		if unwritten := file.write(batch.Next(n), current); len(unwritten) > 0 {
			l.lose(bytes.Count(unwritten, []byte("\n")))
		}
	}
	// The next writer takes over the queue. If there is none, this one empties it.
	for current() || l.writer.Load() == nil && len(l.entries) > 0 {
		complete := batch.Len()
		select {
		case e := <-l.entries:
			panics.Contain(func() { _ = encoder.Encode(e) }) // a LogEntry always encodes
		case <-w.retired:
		}
		if batch.Len() > logBatchBytes {
			flush(complete)
		}
		if len(l.entries) == 0 {
			flush(batch.Len())
		}
	}
	flush(batch.Len())
}
