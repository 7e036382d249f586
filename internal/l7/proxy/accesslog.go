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
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/config"
)

const (
	backlog    = 4096
	batchBytes = 4096 // PIPE_BUF: two processes share the log during an upgrade
	closeLimit = time.Second
)

// Entry is one request.
type Entry struct {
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

// Open opens a log's destination for appending.
func Open(path string) (*os.File, error) {
	if path == config.StandardOutput {
		return os.Stdout, nil
	}
	// Without O_NONBLOCK, opening a FIFO waits for a reader.
	return os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE|syscall.O_NONBLOCK, 0o640)
}

// Check finds why Open would fail. It creates no file, and does not end a FIFO for its reader.
func Check(path string) error {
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

// Release closes what Open returned.
func Release(file *os.File) {
	if file != nil && file != os.Stdout {
		file.Close()
	}
}

// Log is one service's log. It outlives reloads, which only change its file.
type Log struct {
	entries chan *Entry
	lost    atomic.Uint64
	changed chan struct{} // next or paused has
	closing chan struct{}
	closed  chan struct{}

	next        atomic.Pointer[os.File]
	paused      atomic.Bool
	start, stop sync.Once
}

// New returns a log that takes entries once it has a file.
func New() *Log {
	return &Log{entries: make(chan *Entry, backlog), changed: make(chan struct{}, 1), closing: make(chan struct{}), closed: make(chan struct{})}
}

// Use takes over a file from Open, in place of the last.
func (l *Log) Use(file *os.File) {
	l.paused.Store(false) // first, or run could close the new file
	Release(l.next.Swap(file))
	l.start.Do(func() { go l.run() })
	l.wake()
}

// Pause has the file closed once what is waiting is written. Later entries are
// unwanted rather than lost, until the next Use.
func (l *Log) Pause() {
	l.paused.Store(true)
	l.wake()
}

func (l *Log) wake() {
	select {
	case l.changed <- struct{}{}:
	default:
	}
}

// Write never waits.
func (l *Log) Write(e *Entry) {
	select {
	case l.entries <- e:
	default:
		l.lost.Add(1)
	}
}

// Lost counts the entries that were not written.
func (l *Log) Lost() uint64 { return l.lost.Load() }

// Close writes what is waiting, if that can be done soon.
func (l *Log) Close() {
	l.start.Do(func() { close(l.closed) })
	l.stop.Do(func() { close(l.closing) })
	select {
	case <-l.closed:
	case <-time.After(closeLimit):
	}
}

func (l *Log) run() {
	defer close(l.closed)
	var file *os.File
	var batch bytes.Buffer
	encoder := json.NewEncoder(&batch)
	for last := false; !last || len(l.entries) > 0; {
		whole := batch.Len()
		select {
		case e := <-l.entries:
			_ = encoder.Encode(e) // an Entry has nothing that cannot be encoded
		case <-l.changed:
		case <-l.closing:
			last = true
		}
		if next := l.next.Swap(nil); next != nil {
			Release(file)
			file = next
		}
		if batch.Len() > batchBytes {
			l.send(file, batch.Next(whole))
		}
		paused := l.paused.Load() // first, so that all entries from before are seen
		if len(l.entries) == 0 {
			if l.send(file, batch.Next(batch.Len())); paused {
				Release(file)
				file = nil
			}
		}
	}
	Release(file)
	Release(l.next.Swap(nil))
}

func (l *Log) send(to *os.File, lines []byte) {
	if to == nil || len(lines) == 0 {
		return
	}
	if n, err := to.Write(lines); err != nil {
		l.lost.Add(uint64(bytes.Count(lines[n:], []byte("\n"))))
	}
}
