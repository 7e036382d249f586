package loopback

import (
	"errors"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/lab/labtest"
)

// Stall makes whoever opens a file wait, as a hung file system would. It is a lease, which the
// kernel ends 45 s after it is reached.
type Stall struct {
	t    testing.TB
	file *os.File
}

// StallFile stalls a regular file.
func StallFile(t testing.TB, path string) *Stall {
	t.Helper()
	file, err := os.Open(path)
	labtest.Check(t, err)
	t.Cleanup(func() { _ = file.Close() })
	Eventually(t, func() error { // it fails while the file is open elsewhere
		_, err := unix.FcntlInt(file.Fd(), unix.F_SETLEASE, unix.F_WRLCK)
		return err
	})
	return &Stall{t, file}
}

// AwaitReached waits until a process has tried to open the file.
func (s *Stall) AwaitReached() {
	s.t.Helper()
	Eventually(s.t, func() error {
		lease, err := unix.FcntlInt(s.file.Fd(), unix.F_GETLEASE, 0)
		if lease == unix.F_WRLCK {
			return errors.New("nothing has opened " + s.file.Name())
		}
		return err
	})
}

// Release lets it go on.
func (s *Stall) Release() {
	s.t.Helper()
	_, err := unix.FcntlInt(s.file.Fd(), unix.F_SETLEASE, unix.F_UNLCK)
	labtest.Check(s.t, err)
}
