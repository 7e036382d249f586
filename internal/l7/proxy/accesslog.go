package proxy

import (
	"bytes"
	"encoding/json"
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/sys/concurrent"
	"example.com/fwd/internal/sys/panics"
	"example.com/fwd/internal/sys/printable"
)

const (
	logQueueLength  = 4096
	logBatchBytes   = 4096 // PIPE_BUF, so that lines stay whole while two processes share the log in an upgrade
	logCloseTimeout = time.Second
)

// LogEntry is one request's line in the access log.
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
	Status    int        `json:"status"`
	BytesIn   int64      `json:"bytes_in"`
	BytesOut  int64      `json:"bytes_out"`
	Seconds   float64    `json:"duration_seconds"`
	Fault     string     `json:"fault,omitempty"`
	Detail    string     `json:"detail,omitempty"`
}

// OpenLogFile opens a log's destination for appending. created says that it did not exist.
func OpenLogFile(path string) (file *os.File, created bool, err error) {
	if path == config.StandardOutput {
		return os.Stdout, false, nil
	}
	// Without O_NONBLOCK, opening a FIFO waits for a reader.
	const flags, mode = os.O_WRONLY | os.O_APPEND | os.O_CREATE | unix.O_NONBLOCK, 0o640
	file, err = os.OpenFile(path, flags|os.O_EXCL, mode)
	if err == nil {
		return file, true, nil
	}
	file, err = os.OpenFile(path, flags, mode)
	return file, false, err
}

// CheckLogFile returns the error that OpenLogFile would. It does not open the path,
// which would create a file or send EOF to a FIFO's reader.
func CheckLogFile(path string) error {
	if path == config.StandardOutput {
		return nil
	}
	err := unix.Faccessat(unix.AT_FDCWD, path, unix.W_OK, unix.AT_EACCESS)
	if errors.Is(err, unix.ENOENT) {
		err = unix.Faccessat(unix.AT_FDCWD, filepath.Dir(path), unix.W_OK|unix.X_OK, unix.AT_EACCESS)
	} else if info, _ := os.Stat(path); info != nil && info.IsDir() {
		err = unix.EISDIR
	}
	if err != nil {
		return &os.PathError{Op: "open", Path: path, Err: err}
	}
	return nil
}

// CloseLogFile closes a file from OpenLogFile, unless it is nil or standard output.
func CloseLogFile(file *os.File) {
	if file != nil && file != os.Stdout {
		file.Close()
	}
}

// AccessLog writes one line of JSON for each request of a service. A slow disk or
// reader loses entries, and never delays a request. The log outlives reloads,
// which only change its file.
type AccessLog struct {
	entries chan *LogEntry
	lost    atomic.Uint64
	lostAt  atomic.Pointer[time.Time]
	changed chan struct{} // signals a change of nextFile, paused or closing
	closed  chan struct{}

	nextFile        atomic.Pointer[os.File]
	paused, closing atomic.Bool
	start           sync.Once
}

// NewAccessLog returns a log that starts writing at the first SetFile.
func NewAccessLog() *AccessLog {
	return &AccessLog{entries: make(chan *LogEntry, logQueueLength), changed: make(chan struct{}, 1), closed: make(chan struct{})}
}

// SetFile switches to a file from OpenLogFile, which the log then owns.
func (l *AccessLog) SetFile(file *os.File) {
	l.paused.Store(false) // before the swap, or run could close the new file
	CloseLogFile(l.nextFile.Swap(file))
	l.start.Do(func() { go l.run() })
	concurrent.Notify(l.changed)
}

// Pause closes the file once the queued entries are written. Until the next
// SetFile, later entries are discarded without being counted as lost.
func (l *AccessLog) Pause() {
	l.paused.Store(true)
	concurrent.Notify(l.changed)
}

// Write queues an entry, or counts it as lost if the queue is full.
func (l *AccessLog) Write(e *LogEntry) {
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
	l.start.Do(func() { close(l.closed) })
	l.closing.Store(true)
	concurrent.Notify(l.changed)
	concurrent.Await(l.closed, logCloseTimeout)
}

func (l *AccessLog) run() {
	defer close(l.closed)
	var file *os.File
	var batch bytes.Buffer
	encoder := json.NewEncoder(printable.JSONWriter(&batch))
	for closing := false; !closing || len(l.entries) > 0; {
		complete := batch.Len()
		select {
		case e := <-l.entries:
			panics.Contain(func() { _ = encoder.Encode(e) }) // a LogEntry always encodes
		case <-l.changed:
			closing = l.closing.Load()
		}
		if next := l.nextFile.Swap(nil); next != nil {
			CloseLogFile(file)
			file = next
		}
		if batch.Len() > logBatchBytes {
			l.writeLines(file, batch.Next(complete))
		}
		paused := l.paused.Load() // before the queue is checked, so that entries from before Pause are written
		if len(l.entries) == 0 {
			l.writeLines(file, batch.Next(batch.Len()))
			if paused {
				CloseLogFile(file)
				file = nil
			}
		}
	}
	CloseLogFile(file)
	CloseLogFile(l.nextFile.Swap(nil))
}

func (l *AccessLog) writeLines(to *os.File, lines []byte) {
	if to == nil || len(lines) == 0 {
		return
	}
	if n, err := to.Write(lines); err != nil {
		l.lose(bytes.Count(lines[n:], []byte("\n")))
	}
}
