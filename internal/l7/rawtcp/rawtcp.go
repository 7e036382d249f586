// Package rawtcp reads and writes TCP sockets with raw system calls, which bypass
// Go's scheduler. The sockets never block, but a write runs the whole network
// stack, which takes long enough for the scheduler to hand the processor to another
// thread. That handoff costs more than the rest of a small request. It also lets idle sockets
// wait without a goroutine.
package rawtcp

import (
	"cmp"
	"encoding/binary"
	"io"
	"net"
	"net/netip"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// maxWrite keeps each system call short, because a raw one cannot be preempted.
const maxWrite = 64 << 10

// Conn allows one reader and one writer at a time. Deadlines and Close work as on any net.Conn.
type Conn struct {
	*net.TCPConn
	// WriteTimeout, unless it is 0, replaces the write deadline whenever a write has to wait.
	WriteTimeout time.Duration
	// ProbeWhenIdle has the first Park turn TCP keepalive on, which a brief connection does without.
	ProbeWhenIdle bool

	raw         syscall.RawConn
	read, write transfer
	exchange    *exchange // nil until SendIfIdle
	yields      bool
	busy        bool        // see busyWait
	pacing      atomic.Bool // the read deadline is one of ReadSoon's
	timed       bool        // the write deadline is one of WriteTimeout's

	writing sync.Mutex     // held for a write's system call, until its error is in broken
	broken  atomic.Uintptr // see remember

	mu       sync.Mutex // guards the fields below
	resume   func()     // nil unless it is parked
	parkedAt time.Time
	fd       int32
	watched  bool // the poller's epoll has the socket
	woken    bool // Wake came before Park
}

// transfer holds a system call's arguments and results, so that Read and Write
// allocate no closure.
type transfer struct {
	trap     uintptr
	flags    uintptr
	buffer   []byte
	pipe     *Pipe // if it is set, it replaces the buffer
	n        int
	errno    syscall.Errno
	noWait   bool
	callFunc func(fd uintptr) bool
}

// New wraps a socket.
func New(socket *net.TCPConn) *Conn {
	c := &Conn{TCPConn: socket, read: transfer{trap: unix.SYS_RECVFROM}, write: transfer{trap: unix.SYS_SENDTO, flags: unix.MSG_NOSIGNAL}}
	c.yields = runtime.GOMAXPROCS(0) == 1
	c.raw, _ = socket.SyscallConn() // it fails only for a nil socket
	c.read.callFunc, c.write.callFunc = c.read.call, c.callWrite
	return c
}

// BeginConnect sends a new socket's SYN, which runs the network stack as a write does. The
// connect of package net then reports the outcome, at once if the peer is on this host.
func BeginConnect(fd uintptr, to netip.AddrPort) {
	var port [2]byte
	binary.BigEndian.PutUint16(port[:], to.Port())
	if to.Addr().Is4() {
		address := unix.RawSockaddrInet4{Family: unix.AF_INET, Port: binary.NativeEndian.Uint16(port[:]), Addr: to.Addr().As4()}
		_, _, _ = unix.RawSyscall(unix.SYS_CONNECT, fd, uintptr(unsafe.Pointer(&address)), unsafe.Sizeof(address))
	} else {
		address := unix.RawSockaddrInet6{Family: unix.AF_INET6, Port: binary.NativeEndian.Uint16(port[:]), Addr: to.Addr().As16()}
		_, _, _ = unix.RawSyscall(unix.SYS_CONNECT, fd, uintptr(unsafe.Pointer(&address)), unsafe.Sizeof(address))
	}
}

// call makes the system call. It returns false if the socket is not ready.
func (t *transfer) call(fd uintptr) bool {
	var n uintptr
	var errno syscall.Errno
	if t.pipe != nil {
		n, errno = t.pipe.splice(fd)
	} else {
		n, _, errno = unix.RawSyscall6(t.trap, fd, uintptr(unsafe.Pointer(&t.buffer[0])), uintptr(len(t.buffer)), t.flags, 0, 0)
	}
	t.n, t.errno = int(n), errno
	return errno != unix.EAGAIN || t.noWait
}

// callWrite sets a deadline only if the socket is full, because few writes need one.
func (c *Conn) callWrite(fd uintptr) bool {
	c.writing.Lock()
	done := c.write.call(fd)
	c.remember(c.write.errno)
	c.writing.Unlock()
	if !done && c.WriteTimeout > 0 {
		c.timed = c.SetWriteDeadline(time.Now().Add(c.WriteTimeout)) == nil
	}
	return done
}

// remember keeps an error for Read. The kernel reports a reset once, to any call, and a later read sees
// only an end. EPIPE says that the peer's FIN came before its reset, so that end is true.
func (c *Conn) remember(errno syscall.Errno) {
	if errno != 0 && errno != unix.EAGAIN && errno != unix.EPIPE {
		c.broken.Store(uintptr(errno))
	}
}

func (t *transfer) result(name string, err error) (int, error) {
	t.buffer, t.pipe = nil, nil
	switch {
	case err != nil:
		return 0, err
	case t.errno == unix.EAGAIN:
		return 0, os.ErrDeadlineExceeded // which crypto/tls recovers from
	case t.errno != 0:
		return 0, os.NewSyscallError(name, t.errno)
	}
	return t.n, nil
}

func (c *Conn) Read(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	c.read.buffer = p
	n, err := c.read.result("read", c.raw.Read(c.read.callFunc))
	if n > 0 || err != nil {
		return n, err
	}
	c.writing.Lock()
	defer c.writing.Unlock()
	if errno := syscall.Errno(c.broken.Load()); errno != 0 {
		return 0, os.NewSyscallError("read", errno)
	}
	return 0, io.EOF
}

func (c *Conn) Write(p []byte) (total int, err error) {
	for total < len(p) && err == nil {
		var n int
		c.write.buffer = p[total:min(total+maxWrite, len(p))]
		n, err = c.write.result("write", c.raw.Write(c.write.callFunc))
		total += n
	}
	return total, c.endWrite(err)
}

func (c *Conn) endWrite(err error) error {
	if c.timed && err == nil {
		c.timed, err = false, c.SetWriteDeadline(time.Time{})
	}
	return err
}

// Yield lets the other connections that are ready catch up, so that their writes come in a
// burst and the peers are woken less often. With more processors, it would wake an idle one.
func (c *Conn) Yield() {
	if c.yields {
		runtime.Gosched()
	}
}

// Reset closes the connection and drops what is unsent. The peer sees an error rather than
// an end, and the port is free at once, without TIME_WAIT.
func (c *Conn) Reset() {
	_ = c.SetLinger(0) // it fails only if the socket is closed
	c.Close()
}

// CloseWrite sends a FIN, which runs the network stack as a write does.
func (c *Conn) CloseWrite() (err error) {
	closed := c.raw.Control(func(fd uintptr) {
		if _, _, errno := unix.RawSyscall(unix.SYS_SHUTDOWN, fd, unix.SHUT_WR, 0); errno != 0 {
			err = os.NewSyscallError("shutdown", errno)
		}
	})
	return cmp.Or(closed, err)
}

// Info returns the kernel's view of the connection.
func (c *Conn) Info() (info *unix.TCPInfo, err error) {
	closed := c.raw.Control(func(fd uintptr) { info, err = unix.GetsockoptTCPInfo(int(fd), unix.SOL_TCP, unix.TCP_INFO) })
	return info, cmp.Or(closed, err)
}

// IsIdle reports whether the connection is open and has nothing to read.
func (c *Conn) IsIdle() (idle bool) {
	err := c.raw.Control(func(fd uintptr) { idle = isIdle(fd) })
	return idle && err == nil
}

func isIdle(fd uintptr) bool {
	_, errno := peek(fd)
	return errno == unix.EAGAIN
}

func peek(fd uintptr) (uintptr, syscall.Errno) {
	var one [1]byte
	n, _, errno := unix.RawSyscall6(unix.SYS_RECVFROM, fd, uintptr(unsafe.Pointer(&one)), 1, unix.MSG_PEEK, 0, 0)
	return n, errno
}

// Sender writes a request.
type Sender interface {
	Send() error
}

// exchange holds the state of SendIfIdle, so that it allocates no closure.
type exchange struct {
	sender   Sender
	sent     bool
	err      error
	callFunc func(fd uintptr) bool
}

func (x *exchange) call(fd uintptr) bool {
	if x.sent || !isIdle(fd) {
		return true
	}
	x.sent, x.err = true, x.sender.Send()
	return x.err != nil
}

// SendIfIdle sends if the connection is idle, and then waits until there may
// be something to read. The idle check costs no extra system call: it replaces the
// read that would have to fail with EAGAIN before Go waits.
func (c *Conn) SendIfIdle(sender Sender) (sent bool, err error) {
	if c.exchange == nil {
		c.exchange = new(exchange)
		c.exchange.callFunc = c.exchange.call
	}
	c.Yield()
	x := c.exchange
	x.sender, x.sent, x.err = sender, false, nil
	waitErr := c.raw.Read(x.callFunc)
	x.sender = nil
	return x.sent, cmp.Or(x.err, waitErr)
}
