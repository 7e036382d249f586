package dataplane

import (
	"encoding/binary"
	"fmt"
	"os"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/workerio"
)

const (
	probeQueueSize = 8 << 20
	backendIDSize  = 4
)

// probeQueue carries probes to the workers and answers back. It is a socket
// pair, so that a worker shares no lock with a goroutine of the control plane.
type probeQueue struct {
	control *os.File
	workers int
	waiting atomic.Int32 // spares the workers a system call per batch
}

func (q *probeQueue) open() error {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return fmt.Errorf("open the probe queue: %w", err)
	}
	for _, fd := range fds {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, probeQueueSize) // the default works too
	}
	q.control, q.workers = os.NewFile(uintptr(fds[0]), "probe queue"), fds[1]
	return nil
}

func (q *probeQueue) close() {
	_ = q.control.Close()
	_ = unix.Close(q.workers)
}

// take moves the next probe into p, and returns its backend.
func (q *probeQueue) take(p *packet.Packet) (backend uint32, ok bool) {
	if q.waiting.Load() <= 0 {
		return 0, false
	}
	const start = packet.Headroom + packet.EthernetSize
	message := p.Buf[start-backendIDSize:]
	n, ok := transfer(unix.SYS_READ, q.workers, message)
	if !ok {
		return 0, false
	}
	q.waiting.Add(-1)
	fault := p.ParseIP(start, start+n-backendIDSize)
	return binary.NativeEndian.Uint32(message), fault == packet.OK && p.Class == packet.Segment
}

func (q *probeQueue) answer(ip []byte) bool {
	_, ok := transfer(unix.SYS_WRITE, q.workers, ip)
	return ok
}

// transfer reads or writes a non-blocking socket without telling the scheduler.
func transfer(trap uintptr, fd int, data []byte) (int, bool) {
	n, _, errno := unix.RawSyscall(trap, uintptr(fd), uintptr(unsafe.Pointer(&data[0])), uintptr(len(data)))
	return int(n), errno == 0
}

// engineProbes implements workerio.Probes.
type engineProbes struct{ *Engine }

// Probes lets the control plane send health probes through the workers.
func (e *Engine) Probes() workerio.Probes { return engineProbes{e} }

func (e engineProbes) Send(backend uint32, ip []byte) error {
	if _, err := e.probes.control.Write(append(binary.NativeEndian.AppendUint32(nil, backend), ip...)); err != nil {
		return err
	}
	e.probes.waiting.Add(1)
	e.workers[int(backend)%len(e.workers)].waker.Wake()
	return nil
}

func (e engineProbes) Stalled() bool { return e.stalled() }

func (e engineProbes) Receive(buf []byte) (int, error) { return e.probes.control.Read(buf) }

// sendProbe forwards a health probe, which is addressed to a VIP, to one backend. It
// goes as a flow's first packet would, but creates no flow.
func (s *sender) sendProbe(f *workerio.Frame, backend uint32) {
	s.classify(f)
	if f.Listener == nil || int(backend) >= len(s.snap.Backends) || s.snap.Backends[backend].Load == nil {
		return
	}
	l, b := f.Listener, &s.snap.Backends[backend]
	if !l.Mode.IsNAT() {
		s.sendDirect(f, l, backend)
		return
	}
	if b.Addr.Is4() != f.Is4() {
		return
	}
	var reply packet.Tuple
	setReplyTuple(b, &f.Tuple, &reply)
	to := reply.Reverse()
	if l.ProxyProtocol && f.Proto == packet.UDP {
		s.translateProxied(f, l, &to, b.Hop)
		return
	}
	s.translate(f, l, &to, b.Hop, edit{})
}
