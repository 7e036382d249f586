package health

import (
	"context"
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/sys/panics"
)

// watchLifetime is how long an unused watch is kept: more than the longest interval and jitter.
const watchLifetime = 3 * time.Hour

// errHostGone marks a report that no host has the address.
var errHostGone = errors.New("host unreachable")

// watches belong to the process and not to a Prober, so that a reload loses no error.
var watches = struct {
	sync.Mutex
	byTarget map[netip.AddrPort]*watch
}{byTarget: map[netip.AddrPort]*watch{}}

// watch sends one target datagrams that need no reply, and collects the ICMP errors about them.
// An error can come long after its probe has ended, so the socket outlives the probe.
type watch struct {
	to     netip.AddrPort
	expiry *time.Timer

	mu         sync.Mutex   // guards the fields below
	conn       *net.UDPConn // takes datagrams for icmpDelay, and is closed after as long again
	openedAt   time.Time
	next       *answer
	refusedAt  time.Time
	gone       bool      // the host was reported gone
	quietSince time.Time // when the first datagram after that report was sent
}

// answer is a reply or an error that has yet to come.
type answer struct {
	arrived chan struct{}
	err     error
}

func watchFor(to netip.AddrPort) *watch {
	watches.Lock()
	defer watches.Unlock()
	w := watches.byTarget[to]
	if w == nil {
		w = &watch{to: to, next: &answer{arrived: make(chan struct{})}}
		w.expiry = time.AfterFunc(watchLifetime, func() {
			watches.Lock()
			defer watches.Unlock()
			delete(watches.byTarget, to)
		})
		watches.byTarget[to] = w
	}
	w.expiry.Reset(watchLifetime)
	return w
}

// probe sends a datagram. It returns nil for a reply, and ErrQuiet if nothing speaks against the
// target by the time that ctx ends.
func (w *watch) probe(ctx context.Context, datagram []byte) error {
	conn, next, err := w.send(datagram)
	if errors.Is(err, unix.ENETUNREACH) || errors.Is(err, unix.EHOSTUNREACH) {
		return probeError{connectError(err).Error(), errHostGone}
	} else if err != nil {
		return connectError(err)
	}
	select {
	case <-next.arrived:
		return next.err
	case <-ctx.Done():
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.gone = w.gone && (w.quietSince.IsZero() || time.Since(w.quietSince) < icmpDelay)
	switch {
	case w.gone:
		return errHostGone
	case hasUnsent(conn):
		return probeError{"host unreachable: no answer to ARP or NDP", errHostGone}
	}
	return ErrQuiet
}

func (w *watch) send(datagram []byte) (conn *net.UDPConn, next *answer, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	now := time.Now()
	if now.Sub(w.openedAt) >= icmpDelay {
		fresh, err := dialWithErrors(w.to)
		if err != nil {
			return nil, nil, err
		}
		w.conn, w.openedAt = fresh, now
		_ = fresh.SetReadDeadline(now.Add(2 * icmpDelay))
		go panics.Contain(func() { w.receive(fresh) })
	}
	if w.quietSince.IsZero() {
		w.quietSince = now
	}
	// A write must not wait for room behind datagrams that await ARP. It also fails once for
	// each ICMP error, which receive finds in the queue all the same.
	control(w.conn, func(fd int) {
		_, err = unix.Write(fd, datagram)
		if err != nil {
			_, err = unix.Write(fd, datagram)
		}
	})
	if errors.Is(err, unix.EAGAIN) {
		err = nil
	}
	return w.conn, w.next, err
}

// dialWithErrors asks for every ICMP error. By default a socket is told only of the hard ones.
func dialWithErrors(to netip.AddrPort) (*net.UDPConn, error) {
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(to))
	if err != nil {
		return nil, err
	}
	level, option := unix.SOL_IPV6, unix.IPV6_RECVERR
	if to.Addr().Is4() {
		level, option = unix.SOL_IP, unix.IP_RECVERR
	}
	control(conn, func(fd int) { _ = unix.SetsockoptInt(fd, level, option, 1) }) // every UDP socket takes it
	return conn, nil
}

// hasUnsent reports whether the kernel still holds a datagram, as it does while the next hop
// does not answer. That shows a dead neighbour without the 3 s that its error takes.
func hasUnsent(conn *net.UDPConn) bool {
	queued := 0
	control(conn, func(fd int) { queued, _ = unix.IoctlGetInt(fd, unix.SIOCOUTQ) })
	return queued > 0
}

func control(conn *net.UDPConn, f func(fd int)) {
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { f(int(fd)) })
	}
}

// receive reads replies and errors until the socket's deadline, and closes it.
func (w *watch) receive(conn *net.UDPConn) {
	defer conn.Close()
	raw, _ := conn.SyscallConn() // it fails only for a nil conn
	data, details := make([]byte, 1), make([]byte, 128)
	_ = raw.Read(func(fd uintptr) (done bool) {
		for {
			if _, n, _, _, err := unix.Recvmsg(int(fd), data, details, unix.MSG_ERRQUEUE); err == nil {
				if failure := w.parseError(details[:n]); failure != nil {
					w.deliver(failure)
				}
			} else if _, err := unix.Read(int(fd), data); err == nil {
				w.deliver(nil)
			} else if errors.Is(err, unix.EAGAIN) {
				return false
			}
		}
	})
}

// parseError reads a struct sock_extended_err, which the sender's address follows. It returns nil
// for an error that is only about the datagram's size.
func (w *watch) parseError(details []byte) error {
	const typeAt, codeAt, sender4At, sender6At = 5, 6, 20, 24
	_, e, _, _ := unix.ParseOneSocketControlMessage(details) // e is nil if that fails
	from, size := sender6At, w.to.Addr().BitLen()/8
	if w.to.Addr().Is4() {
		from = sender4At
	}
	if len(e) < from+size {
		return nil
	}
	errno, message := syscall.Errno(binary.NativeEndian.Uint32(e)), [2]byte{e[typeAt], e[codeAt]}
	sender, _ := netip.AddrFromSlice(e[from : from+size])
	unreachable := message == [2]byte{1, 0} || message == [2]byte{1, 3} // no route, or no such address
	if sender.Is4() {
		unreachable = message == [2]byte{3, 0} || message == [2]byte{3, 1}
	}
	switch {
	case errno == unix.EMSGSIZE:
		return nil
	case errno == unix.ECONNREFUSED:
		return probeError{"port unreachable", errPortClosed}
	case unreachable && sender != w.to.Addr().WithZone(""):
		return errHostGone
	}
	return Refusal("ICMP error from %s: type %d, code %d", sender, e[typeAt], e[codeAt])
}

func (w *watch) deliver(err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.gone, w.quietSince = errors.Is(err, errHostGone), time.Time{}
	if errors.Is(err, errPortClosed) {
		w.refusedAt = time.Now()
	}
	w.next.err = err
	close(w.next.arrived)
	w.next = &answer{arrived: make(chan struct{})}
}

func (w *watch) refusedWithin(d time.Duration) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return time.Since(w.refusedAt) < d
}
