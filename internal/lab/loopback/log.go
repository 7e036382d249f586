package loopback

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/lab/labtest"
)

// logPipe is the standard error of all an instance's processes.
type logPipe struct {
	input   *os.File
	blocked sync.Mutex  // held while nothing may be read
	parked  atomic.Bool // the reader will lock blocked before it reads again

	mu   sync.Mutex // guards text
	text strings.Builder
}

// newLogPipe also fails the test if a process reports a race or a panic, and prints the log
// of a test that has failed.
func newLogPipe(t testing.TB) *logPipe {
	output, input, err := os.Pipe()
	labtest.Check(t, err)
	l, done := &logPipe{input: input}, make(chan struct{})
	go func() {
		defer close(done)
		l.collect(output)
	}()
	t.Cleanup(func() {
		_ = input.Close()
		_ = output.SetReadDeadline(time.Now().Add(Timeout))
		<-done // every process has exited
		_ = output.Close()
		if text := l.String(); strings.Contains(text, "WARNING: DATA RACE") || strings.Contains(text, "\npanic: ") || strings.Contains(text, "\nfatal error: ") {
			t.Error("fwd has raced or crashed")
		}
		if t.Failed() {
			t.Logf("fwd's log:\n%s", l)
		}
	})
	return l
}

func (l *logPipe) collect(output *os.File) {
	buffer := make([]byte, 4096)
	for {
		n, err := output.Read(buffer)
		l.parked.Store(true)
		l.blocked.Lock()
		l.parked.Store(false)
		l.mu.Lock()
		l.text.Write(buffer[:n])
		l.mu.Unlock()
		l.blocked.Unlock()
		if err != nil {
			return
		}
	}
}

func (l *logPipe) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.ReplaceAll(l.text.String(), "\x00", "")
}

// Log returns what the processes have written to standard error so far.
func (f *Fwd) Log() string { return f.log.String() }

// AwaitLog waits until the log has some text.
func (f *Fwd) AwaitLog(text string) {
	f.t.Helper()
	Eventually(f.t, func() error {
		if !strings.Contains(f.Log(), text) {
			return fmt.Errorf("the log lacks %q", text)
		}
		return nil
	})
}

// BlockLog fills the pipe of standard error and stops reading it, until unblock is called.
func (f *Fwd) BlockLog() (unblock func()) {
	f.t.Helper()
	f.log.blocked.Lock()
	unblock = sync.OnceFunc(f.log.blocked.Unlock)
	f.t.Cleanup(unblock)
	// A second opening can be non-blocking, while fwd's stays as it is.
	fd, err := unix.Open(fmt.Sprintf("/proc/self/fd/%d", f.log.input.Fd()), unix.O_WRONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	labtest.Check(f.t, err)
	defer unix.Close(fd)
	Eventually(f.t, func() error {
		parked := f.log.parked.Load()
		for _, size := range []int{4096, 1} {
			for filler, err := make([]byte, size), error(nil); err == nil; {
				_, err = unix.Write(fd, filler)
			}
		}
		if !parked {
			return errors.New("the log is still being read")
		}
		return nil
	})
	return unblock
}
