package listener

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"
)

const (
	datagramSize = 2048
	controlSize  = 128
)

// sharedSocket is a UDP socket that can be left to another process without
// losing its clients. Two readers of one socket would each get packets of the
// other's connections. So the one that yields connects a further socket to each
// of its clients, which the kernel prefers, and then reads only those.
type sharedSocket struct {
	*net.UDPConn
	batches *ipv4.PacketConn
	// unwrap returns the part of a datagram that is QUIC's, or nil.
	unwrap   func(datagram []byte, from *net.UDPAddr) []byte
	wrapped  []ipv4.Message // the reader's, with room for a header
	yielded  atomic.Bool
	arrivals chan ipv4.Message
	closing  chan struct{}
	once     sync.Once

	mu      sync.Mutex
	emptied sync.Cond
	paths   map[path]*pin
}

type path struct {
	local, remote netip.AddrPort
}

type pin struct {
	connections int
	socket      *net.UDPConn // nil before yield
}

func openShared(o *Options) (*sharedSocket, error) {
	var conn net.PacketConn
	var err error
	if o.Inherited != nil {
		conn, err = net.FilePacketConn(o.Inherited)
	} else {
		conn, err = o.listenConfig().ListenPacket(context.Background(), network("udp", o.Address.Addr()), o.Address.String())
	}
	if err != nil {
		return nil, err
	}
	socket, ok := conn.(*net.UDPConn)
	if !ok {
		conn.Close()
		return nil, errors.New("the inherited socket is of another kind")
	}
	s := &sharedSocket{
		UDPConn: socket, batches: ipv4.NewPacketConn(socket), paths: map[path]*pin{},
		arrivals: make(chan ipv4.Message, 64), closing: make(chan struct{}),
	}
	s.emptied.L = &s.mu
	return s, nil
}

// keep notes a connection's path until release is called.
func (s *sharedSocket) keep(local, remote netip.AddrPort) (release func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	key := path{local, remote}
	p := s.paths[key]
	if p == nil {
		p = new(pin)
		s.paths[key] = p
	}
	p.connections++
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if p.connections--; p.connections > 0 {
			return
		}
		if p.socket != nil {
			p.socket.Close()
		}
		delete(s.paths, key)
		s.emptied.Broadcast()
	}
}

func (s *sharedSocket) awaitNoClients() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for len(s.paths) > 0 {
		s.emptied.Wait()
	}
}

// yield stops reading the socket, though packets are still sent by it.
func (s *sharedSocket) yield() error {
	s.yielded.Store(true)
	_ = s.UDPConn.SetReadDeadline(time.Unix(1, 0))
	raw, err := s.SyscallConn()
	if err != nil {
		return err
	}
	// The port is open to other sockets only for this moment.
	if err := setOption(raw, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	var failure error
	for key, p := range s.paths {
		if p.socket, err = connect(key); err != nil {
			failure = err
		} else {
			go s.collect(p.socket)
		}
	}
	return errors.Join(failure, setOption(raw, unix.SOL_SOCKET, unix.SO_REUSEADDR, 0))
}

func connect(p path) (*net.UDPConn, error) {
	dialer := net.Dialer{Control: func(_, _ string, raw syscall.RawConn) error {
		level, localAddress := unix.SOL_IPV6, unix.IPV6_RECVPKTINFO
		if p.local.Addr().Is4() {
			level, localAddress = unix.SOL_IP, unix.IP_PKTINFO
		}
		return errors.Join(setOption(raw, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1), setOption(raw, level, localAddress, 1))
	}}
	return dialer.DialUDP(context.Background(), network("udp", p.local.Addr()), p.local, p.remote)
}

func (s *sharedSocket) collect(from *net.UDPConn) {
	for {
		data, control := make([]byte, datagramSize), make([]byte, controlSize)
		n, controlLength, _, sender, err := from.ReadMsgUDP(data, control)
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			continue // an ICMP error, which QUIC does not heed
		}
		select {
		case s.arrivals <- ipv4.Message{Buffers: [][]byte{data[:n]}, OOB: control[:controlLength], Addr: sender}:
		case <-s.closing:
			return
		}
	}
}

// ReadBatch is how quic-go reads.
func (s *sharedSocket) ReadBatch(into []ipv4.Message, flags int) (kept int, err error) {
	for len(s.wrapped) < len(into) {
		s.wrapped = append(s.wrapped, ipv4.Message{Buffers: [][]byte{make([]byte, datagramSize)}, OOB: make([]byte, controlSize)})
	}
	for kept == 0 {
		n, err := s.receive(s.wrapped[:len(into)], flags)
		if err != nil {
			return 0, err
		}
		for _, got := range s.wrapped[:n] {
			if datagram := s.unwrap(got.Buffers[0][:got.N], got.Addr.(*net.UDPAddr)); datagram != nil {
				m := &into[kept]
				m.N, m.NN, m.Addr = copy(m.Buffers[0], datagram), copy(m.OOB, got.OOB[:got.NN]), got.Addr
				kept++
			}
		}
	}
	return kept, nil
}

func (s *sharedSocket) receive(into []ipv4.Message, flags int) (int, error) {
	if !s.yielded.Load() {
		if n, err := s.batches.ReadBatch(into, flags); err == nil || !s.yielded.Load() {
			return n, err
		}
	}
	select {
	case got := <-s.arrivals:
		m := &into[0]
		m.N, m.NN, m.Addr = copy(m.Buffers[0], got.Buffers[0]), copy(m.OOB, got.OOB), got.Addr
		return 1, nil
	case <-s.closing:
		return 0, net.ErrClosed
	}
}

// SetReadDeadline is how quic-go ends its reading, and it has no other use for it.
func (s *sharedSocket) SetReadDeadline(at time.Time) error {
	s.once.Do(func() { close(s.closing) })
	return s.UDPConn.SetReadDeadline(at)
}
