package rawtcp

import (
	"os"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/sys/descriptors"
)

// The pipes of a process together stay within half of what Linux allows a user by default (pipe-user-pages-soft).
const pipeSize, maxPipes = 256 << 10, 128

// Pipe carries bytes from one socket to another inside the kernel, without copying them.
type Pipe struct {
	read, write int
	held        int // bytes
}

var (
	openPipes  atomic.Int32
	sparePipes = make(chan *Pipe, 16)
)

// NewPipe returns nil if no pipe can be had. The bytes must then be copied.
func NewPipe() *Pipe {
	select {
	case p := <-sparePipes:
		return p
	default:
	}
	var ends [2]int
	if n := openPipes.Add(1); n > maxPipes {
		openPipes.Add(-1)
		return nil
	} else if err := unix.Pipe2(ends[:], unix.O_CLOEXEC|unix.O_NONBLOCK); err != nil {
		openPipes.Add(-1)
		return nil
	}
	p := &Pipe{read: ends[0], write: ends[1]}
	if _, err := unix.FcntlInt(uintptr(p.write), unix.F_SETPIPE_SZ, pipeSize); err != nil || !descriptors.Plentiful(p.write) {
		p.close()
		return nil
	}
	return p
}

// Release gives the pipe back. It accepts nil.
func (p *Pipe) Release() {
	if p == nil {
		return
	}
	if p.held == 0 { // or else its bytes would reach another connection
		select {
		case sparePipes <- p:
			return
		default:
		}
	}
	p.close()
}

func (p *Pipe) close() {
	unix.Close(p.read)
	unix.Close(p.write)
	openPipes.Add(-1)
}

// splice fills the pipe from the socket if it is empty, and otherwise empties it into the socket.
func (p *Pipe) splice(socket uintptr) (uintptr, syscall.Errno) {
	from, to, size := socket, uintptr(p.write), pipeSize
	if p.held > 0 {
		from, to, size = uintptr(p.read), socket, p.held
	}
	n, _, errno := unix.RawSyscall6(unix.SYS_SPLICE, from, 0, to, 0, uintptr(size), unix.SPLICE_F_NONBLOCK)
	return n, errno
}

// Fill moves what has arrived on a Plain stream into the empty pipe, and does not wait. If it moves
// nothing, only Read can tell why: a splice also stops at urgent data, as if the stream had ended.
func (p *Pipe) Fill(from *Stream) (n int, err error) {
	if len(from.unread) > 0 {
		return 0, nil
	}
	c := from.Socket
	c.read.pipe, c.read.noWait = p, true
	n, err = c.read.result("splice", c.raw.Control(func(fd uintptr) { c.read.call(fd) }))
	p.held, c.read.noWait = n, false
	if os.IsTimeout(err) {
		err = nil
	}
	return n, err
}

// Empty writes the pipe's bytes to a Plain stream.
func (p *Pipe) Empty(to *Stream) (err error) {
	c := to.Socket
	for p.held > 0 && err == nil {
		var n int
		c.write.pipe = p
		n, err = c.write.result("splice", c.raw.Write(c.write.callFunc))
		p.held -= n
	}
	return c.endWrite(err)
}
