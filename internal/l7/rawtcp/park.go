package rawtcp

import (
	"errors"
	"net"
	"os"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// busyWait is how long a busy connection keeps its goroutine and buffers while it waits for data.
// It is busy if its last wait was shorter than this.
const busyWait = 10 * time.Millisecond

// ReadSoon calls read, which reads from c directly or through TLS. If nothing comes soon, it
// reports idle, and the caller should free what it can and Park. It replaces the read deadline.
func (c *Conn) ReadSoon(read func() error) (idle bool, err error) {
	c.read.noWait = !c.busy
	defer func() { c.read.noWait = false }()
	// While data keeps coming, the deadline is renewed only when it has passed.
	if c.busy && c.pacing.Load() {
		c.Yield() // by then the next request may have come, which saves a read that fails
		if err := read(); !errors.Is(err, os.ErrDeadlineExceeded) {
			return false, err
		}
	}
	var deadline time.Time
	if c.busy {
		deadline = time.Now().Add(busyWait)
	}
	_ = c.SetReadDeadline(deadline) // if the socket is closed, the read fails
	c.pacing.Store(c.busy)
	if err := read(); !errors.Is(err, os.ErrDeadlineExceeded) {
		return false, err
	}
	return true, nil
}

// ExpectData makes the first ReadSoon wait a moment, which costs less than to Park and resume at once.
func (c *Conn) ExpectData() { c.busy = true }

// SetReadDeadline implements net.Conn.
func (c *Conn) SetReadDeadline(t time.Time) error {
	c.pacing.Store(false)
	return c.TCPConn.SetReadDeadline(t)
}

// Park waits without a goroutine, whose stack would be most of an idle connection's memory. It
// calls resume on a new one when there may be something to read, or after Close or Wake.
func (c *Conn) Park(resume func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.woken {
		c.woken = false
		go resume()
		return
	}
	if c.ProbeWhenIdle {
		c.ProbeWhenIdle = false
		_ = c.SetKeepAliveConfig(net.KeepAliveConfig{Enable: true}) // it fails only if the socket is closed
	}
	c.resume, c.parkedAt = resume, time.Now()
	var err error
	if closed := c.raw.Control(func(fd uintptr) { err = parked.watch(c, int32(fd)) }); closed != nil || err != nil {
		time.AfterFunc(10*busyWait, c.Wake) // without descriptors or memory for epoll, poll
	}
}

// Wake ends the current Park, or else the next.
func (c *Conn) Wake() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.woken = c.resume == nil
	if c.resume != nil {
		parked.forget(c)
		c.busy = time.Since(c.parkedAt) < busyWait
		go c.resume()
		c.resume = nil
	}
}

// Close also ends a Park, because epoll says nothing of a closed socket.
func (c *Conn) Close() error {
	defer c.Wake()
	return c.TCPConn.Close()
}

// poller watches the parked connections. Its mu is taken after a Conn's.
type poller struct {
	mu    sync.Mutex
	epoll int
	conns map[int32]*Conn // by descriptor; nil until epoll is open
}

var parked poller

func (p *poller) watch(c *Conn, fd int32) error {
	p.mu.Lock()
	if p.conns == nil {
		if err := p.openLocked(); err != nil {
			p.mu.Unlock()
			return err
		}
	}
	p.conns[fd], c.fd = c, fd
	p.mu.Unlock()
	// This is level-triggered, so data that came just before is reported too.
	operation, event := unix.EPOLL_CTL_ADD, unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLONESHOT, Fd: fd}
	if c.watched {
		operation = unix.EPOLL_CTL_MOD
	}
	if _, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_CTL, uintptr(p.epoll), uintptr(operation), uintptr(fd), uintptr(unsafe.Pointer(&event)), 0, 0); errno != 0 {
		return errno
	}
	c.watched = true
	return nil
}

func (p *poller) forget(c *Conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.conns[c.fd] == c { // else it has been closed, and its number reused
		delete(p.conns, c.fd)
	}
}

// openLocked puts the epoll descriptor into Go's own poller, so that waiting for it takes no thread.
func (p *poller) openLocked() (err error) {
	p.epoll, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return err
	}
	_ = unix.SetNonblock(p.epoll, true) // it fails only for a bad descriptor
	file := os.NewFile(uintptr(p.epoll), "epoll")
	if err := file.SetDeadline(time.Time{}); err != nil { // Go's poller did not take it
		file.Close()
		return err
	}
	raw, _ := file.SyscallConn() // it fails only for a nil file
	p.conns = map[int32]*Conn{}
	go func() { _ = raw.Read(p.wakeReady) }() // for the life of the process
	return nil
}

// wakeReady wakes every connection that has an event, and asks to be called again for the next.
func (p *poller) wakeReady(uintptr) (done bool) {
	var events [128]unix.EpollEvent
	for {
		n, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(p.epoll), uintptr(unsafe.Pointer(&events)), uintptr(len(events)), 0, 0, 0)
		for _, event := range events[:max(int(n), 0)] {
			p.mu.Lock()
			c := p.conns[event.Fd]
			p.mu.Unlock()
			if c != nil {
				c.Wake()
			}
		}
		if int(n) < len(events) && errno != unix.EINTR {
			return false
		}
	}
}
