// Package wholefile reads a file only when it is complete. Parsing cannot detect a
// half-written one, since a file that ends between two lines may be valid.
package wholefile

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

const (
	retryInterval = 10 * time.Millisecond
	// quietTime is how long a file must have been left alone, where the kernel does not say
	// whether it is open for writing.
	quietTime = 500 * time.Millisecond
)

// The errors of Read, besides those of the file system.
var (
	ErrBeingWritten = errors.New("the file is still open for writing, or changing; try again once it is complete")
	ErrDirectory    = errors.New("this is a directory; name a file")
	ErrNotRegular   = errors.New("this is a device, a pipe or a socket; name a regular file")
	ErrTooLarge     = errors.New("the file is too large")
)

// Read returns the content of a regular file of at most limit bytes. It waits for a writer
// to finish, but no longer than wait.
func Read(path string, limit int, wait time.Duration) ([]byte, error) {
	r := reader{path: path, limit: int64(limit), lease: takeLease}
	return r.read(wait)
}

type reader struct {
	path  string
	limit int64
	lease func(fd uintptr) error

	seen   fs.FileInfo // the file's latest state
	seenAt time.Time   // when that state was first seen
}

func (r *reader) read(wait time.Duration) ([]byte, error) {
	for deadline := time.Now().Add(wait); ; time.Sleep(retryInterval) {
		data, err := r.try()
		if !errors.Is(err, ErrBeingWritten) || !time.Now().Before(deadline) {
			return data, err
		}
	}
}

func (r *reader) try() ([]byte, error) {
	// Stat comes first, because opening a device can have effects of its own.
	if _, err := r.accept(os.Stat(r.path)); err != nil {
		return nil, err
	}
	// A FIFO may have taken the file's place since. Without O_NONBLOCK, opening it would wait.
	file, err := os.OpenFile(r.path, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if errors.Is(err, unix.EWOULDBLOCK) { // a file server holds a write lease for its client
		return nil, ErrBeingWritten
	} else if err != nil {
		return nil, err
	}
	defer file.Close()
	leaseErr := r.lease(file.Fd())
	// Close alone would leave the lease to a child that is between fork and exec.
	defer unix.FcntlInt(file.Fd(), unix.F_SETLEASE, unix.F_UNLCK) //nolint:errcheck // there may be none
	before, err := r.accept(file.Stat())
	if err != nil {
		return nil, err
	}
	if r.seen == nil || !Unchanged(r.seen, before) {
		r.seen, r.seenAt = before, time.Now()
	}
	// The time of the last change may come from another host's clock.
	quiet := time.Since(before.ModTime()).Abs() >= quietTime || time.Since(r.seenAt) >= quietTime
	if errors.Is(leaseErr, unix.EAGAIN) || leaseErr != nil && !quiet {
		return nil, ErrBeingWritten
	}
	content := bytes.NewBuffer(make([]byte, 0, before.Size()+bytes.MinRead))
	if _, err := content.ReadFrom(io.LimitReader(file, r.limit+1)); err != nil {
		return nil, err
	}
	switch after, err := file.Stat(); {
	case err != nil:
		return nil, err
	case !Unchanged(before, after):
		return nil, ErrBeingWritten
	case int64(content.Len()) > r.limit: // a file under /proc does not state its size
		return nil, ErrTooLarge
	}
	return content.Bytes(), nil
}

func (r *reader) accept(info fs.FileInfo, err error) (fs.FileInfo, error) {
	switch {
	case err != nil:
		return nil, err
	case info.IsDir():
		return nil, ErrDirectory
	case !info.Mode().IsRegular():
		return nil, ErrNotRegular
	case info.Size() > r.limit:
		return nil, ErrTooLarge
	}
	return info, nil
}

// takeLease makes whoever opens the file for writing wait until the lease ends. It fails with
// EAGAIN if there is a writer already. Only the owner, or CAP_LEASE, gets a lease.
func takeLease(fd uintptr) error {
	var system unix.Statfs_t
	if err := unix.Fstatfs(int(fd), &system); err != nil {
		return err
	}
	switch uint32(system.Type) {
	case unix.NFS_SUPER_MAGIC, unix.CIFS_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC:
		return errors.ErrUnsupported // these may refuse a lease even if there is no writer
	}
	_, err := unix.FcntlInt(fd, unix.F_SETLEASE, unix.F_RDLCK)
	return err
}

// Unchanged reports whether two results of Stat show the same file in the same state. nil
// stands for a missing file.
func Unchanged(a, b fs.FileInfo) bool {
	if a == nil || b == nil {
		return a == b
	}
	return os.SameFile(a, b) && a.ModTime().Equal(b.ModTime()) && a.Size() == b.Size() && a.Mode() == b.Mode()
}
