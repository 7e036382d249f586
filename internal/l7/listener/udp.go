package listener

import (
	"context"
	"errors"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/sys/panics"
	"example.com/fwd/internal/sys/sockopt"
)

const (
	datagramSize = 2048
	controlSize  = 128
)

// udpSocket is a QUIC socket that can be handed over to a successor without losing
// its clients. If both processes read it, each would get packets of the other's
// connections. So the predecessor opens a connected socket for each of its clients,
// which the kernel prefers to the shared one, and then reads only those. The successor
// begins to read after that, or the two would each get a part of a new client's handshake.
type udpSocket struct {
	*net.UDPConn
	batches *ipv4.PacketConn
	// stripHeader removes any PROXY header. It returns nil to drop the datagram.
	stripHeader   func(datagram []byte, from *net.UDPAddr) []byte
	scratch       []ipv4.Message // ReadBatch's buffers, which have room for a PROXY header
	batch         []received     // what ReadBatch returned last; only its goroutine uses it
	awaitTurn     func()         // nil once ReadBatch has called it
	handedOver    atomic.Bool
	fromConnected chan ipv4.Message
	closing       chan struct{}
	once          sync.Once

	mu         sync.Mutex // guards the fields below
	clientLeft sync.Cond
	clients    map[*udpClient]bool
	connected  map[addrPair]*connectedSocket // empty until handOver
}

// received is a datagram within scratch, because quic-go reuses its own copy once it has handled it.
type received struct {
	data, control []byte
	from          *net.UDPAddr
	struck        bool // one of its size belongs to no connection
}

type addrPair struct {
	local, remote netip.AddrPort
}

// udpClient is a connection, or a handshake.
type udpClient struct {
	addresses func() addrPair // the latest, since it may migrate
	socket    *connectedSocket
}

// connectedSocket serves the clients of one pair of addresses after handOver.
type connectedSocket struct {
	*net.UDPConn
	key     addrPair
	clients int
}

func openUDP(o *Options) (*udpSocket, error) {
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
	s := &udpSocket{
		UDPConn: socket, batches: ipv4.NewPacketConn(socket), clients: map[*udpClient]bool{}, connected: map[addrPair]*connectedSocket{}, awaitTurn: o.AwaitPredecessor,
		fromConnected: make(chan ipv4.Message, 64), closing: make(chan struct{}),
	}
	s.clientLeft.L = &s.mu
	return s, nil
}

// track registers a client for handOver, until release is called.
func (s *udpSocket) track(addresses func() addrPair) (release func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	client := &udpClient{addresses: addresses}
	s.clients[client] = true
	if s.handedOver.Load() {
		_ = s.connectLocked(client) // its first datagram was read just before; if this fails, it times out
	}
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if socket := client.socket; socket != nil {
			socket.clients--
			if socket.clients == 0 {
				socket.Close()
				delete(s.connected, socket.key)
			}
		}
		delete(s.clients, client)
		s.clientLeft.Broadcast()
	}
}

func (s *udpSocket) awaitNoClients() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for len(s.clients) > 0 {
		s.clientLeft.Wait()
	}
}

// handOver switches reading to a connected socket for each client. Packets are
// still sent through the shared socket.
func (s *udpSocket) handOver() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.handedOver.Store(true)
	_ = s.UDPConn.SetReadDeadline(time.Unix(1, 0))
	return s.connectLocked(slices.Collect(maps.Keys(s.clients))...)
}

func (s *udpSocket) connectLocked(clients ...*udpClient) error {
	raw, err := s.SyscallConn()
	if err != nil {
		return err
	}
	// SO_REUSEADDR lets other sockets bind the port, so it is set only while ours do.
	if err := sockopt.SetRaw(raw, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1); err != nil {
		return err
	}
	var failure error
	for _, client := range clients {
		key := client.addresses()
		if s.connected[key] == nil {
			socket, err := dialClient(key)
			if err != nil {
				failure = err
				continue
			}
			s.connected[key] = &connectedSocket{UDPConn: socket, key: key}
			go panics.Contain(func() { s.readConnected(socket) })
		}
		client.socket = s.connected[key]
		client.socket.clients++
	}
	return errors.Join(failure, sockopt.SetRaw(raw, unix.SOL_SOCKET, unix.SO_REUSEADDR, 0))
}

func dialClient(p addrPair) (*net.UDPConn, error) {
	dialer := net.Dialer{Control: func(_, _ string, raw syscall.RawConn) error {
		level, localAddress := unix.SOL_IPV6, unix.IPV6_RECVPKTINFO
		if p.local.Addr().Is4() {
			level, localAddress = unix.SOL_IP, unix.IP_PKTINFO
		}
		return errors.Join(sockopt.SetRaw(raw, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1), sockopt.SetRaw(raw, level, localAddress, 1))
	}}
	return dialer.DialUDP(context.Background(), network("udp", p.local.Addr()), p.local, p.remote)
}

func (s *udpSocket) readConnected(from *net.UDPConn) {
	for {
		data, control := make([]byte, datagramSize), make([]byte, controlSize)
		n, controlLength, _, sender, err := from.ReadMsgUDP(data, control)
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			continue // an ICMP error, which QUIC ignores
		}
		select {
		case s.fromConnected <- ipv4.Message{Buffers: [][]byte{data[:n]}, OOB: control[:controlLength], Addr: sender}:
		case <-s.closing:
			return
		}
	}
}

// ReadBatch is called by quic-go. It returns datagrams without their PROXY headers.
func (s *udpSocket) ReadBatch(into []ipv4.Message, flags int) (kept int, err error) {
	if s.awaitTurn != nil {
		s.awaitTurn()
		s.awaitTurn = nil
	}
	for len(s.scratch) < len(into) {
		s.scratch = append(s.scratch, ipv4.Message{Buffers: [][]byte{make([]byte, datagramSize)}, OOB: make([]byte, controlSize)})
	}
	s.batch = s.batch[:0]
	for kept == 0 {
		n, err := s.receive(s.scratch[:len(into)], flags)
		if err != nil {
			return 0, err
		}
		for _, got := range s.scratch[:n] {
			if datagram := s.stripHeader(got.Buffers[0][:got.N], got.Addr.(*net.UDPAddr)); datagram != nil {
				m := &into[kept]
				m.N, m.NN, m.Addr = copy(m.Buffers[0], datagram), copy(m.OOB, got.OOB[:got.NN]), got.Addr
				s.batch = append(s.batch, received{data: datagram[:m.N], control: got.OOB[:got.NN], from: got.Addr.(*net.UDPAddr)})
				kept++
			}
		}
	}
	return kept, nil
}

func (s *udpSocket) receive(into []ipv4.Message, flags int) (int, error) {
	if !s.handedOver.Load() {
		if n, err := s.batches.ReadBatch(into, flags); err == nil || !s.handedOver.Load() {
			return n, err
		}
	}
	select {
	case got := <-s.fromConnected:
		m := &into[0]
		m.N, m.NN, m.Addr = copy(m.Buffers[0], got.Buffers[0]), copy(m.OOB, got.OOB), got.Addr
		return 1, nil
	case <-s.closing:
		return 0, net.ErrClosed
	}
}

// SetReadDeadline is called by quic-go only to stop its read loop, so it also
// stops the reading of the connected sockets.
func (s *udpSocket) SetReadDeadline(at time.Time) error {
	s.once.Do(func() { close(s.closing) })
	return s.UDPConn.SetReadDeadline(at)
}
