// Package descriptors keeps traffic from taking the file descriptors that commands, health
// checks and reloads need. It counts nothing: the kernel gives out the lowest free number,
// so a socket with a number near the limit shows that few are left.
package descriptors

import (
	"errors"
	"slices"
	"sync/atomic"
	"syscall"
	"time"
)

var ranOut atomic.Pointer[time.Time]

// ForBackend reports whether a new socket leaves an eighth of the limit in reserve. If not, close it.
func ForBackend(socket syscall.RawConn) bool { return leaves(socket, 1) }

// ForClient leaves another eighth, so that the clients that are in can still reach a backend.
func ForClient(socket syscall.RawConn) bool { return leaves(socket, 2) }

// Plentiful reports whether a new descriptor leaves half of the limit. It is for one that fwd can do without.
func Plentiful(fd int) bool { return below(uint64(fd), 4) }

func below(number, eighths uint64) bool {
	var limit syscall.Rlimit // it is read each time, because prlimit can change it
	err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit)
	return err != nil || number < limit.Cur-limit.Cur/8*eighths
}

func leaves(socket syscall.RawConn, eighths uint64) bool {
	var number uint64
	_ = socket.Control(func(fd uintptr) { number = uint64(fd) }) // a closed socket takes none
	if below(number, eighths) {
		return true
	}
	ranOut.Store(new(time.Now()))
	return false
}

// RanOutSince reports whether a socket has been refused after the given time.
func RanOutSince(since time.Time) bool {
	at := ranOut.Load()
	return at != nil && at.After(since)
}

var shortages = []syscall.Errno{
	syscall.EMFILE, syscall.ENFILE, syscall.ENOMEM, syscall.ENOBUFS, syscall.ENOSPC, syscall.EADDRNOTAVAIL, syscall.EADDRINUSE, syscall.EAGAIN,
}

// IsShortage reports whether connecting failed because this host lacks descriptors, ports or
// memory. That says nothing about the peer.
func IsShortage(err error) bool {
	errno, ok := errors.AsType[syscall.Errno](err)
	return ok && slices.Contains(shortages, errno)
}
