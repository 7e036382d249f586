package control

import (
	"context"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"

	"example.com/fwd/internal/cluster/fleet"
)

// socketBuffer is how many datagrams, connections or writes may wait for a process.
const socketBuffer = 128

// simPort is a process's fleet port, on a network in memory that follows the world.
type simPort struct {
	*simProcess
	packets chan datagram
	streams chan net.Conn
	open    context.Context
	close   context.CancelFunc
}

type datagram struct {
	data []byte
	from int
}

func (p *simProcess) openPort(netip.AddrPort, *os.File, *os.File) (fleet.Port, error) {
	port := &simPort{simProcess: p, packets: make(chan datagram, socketBuffer), streams: make(chan net.Conn, socketBuffer)}
	port.open, port.close = context.WithCancel(p.alive)
	p.sim.ports[p.node].Store(port)
	return fleet.Port{TCP: simListener{simPort: port}, UDP: simPacketConn{simPort: port}, Dial: port.dial}, nil
}

// portOf returns nil if no process listens on that node.
func (s *simulation) portOf(node int) *simPort {
	if port := s.ports[node].Load(); port != nil && port.open.Err() == nil {
		return port
	}
	return nil
}

// take returns what is next in one of a port's queues.
func take[T any](p *simPort, queue <-chan T) (next T, err error) {
	select {
	case next = <-queue:
		if p.awaitThaw() {
			return next, nil
		}
	case <-p.open.Done():
	}
	return next, net.ErrClosed
}

// offer loses the value if the queue is full.
func offer[T any](queue chan<- T, value T) {
	select {
	case queue <- value:
	default:
	}
}

type simPacketConn struct {
	net.PacketConn // for the methods that are not used
	syscall.Conn
	simPort *simPort
}

func (c simPacketConn) Close() error { c.simPort.close(); return nil }

func (c simPacketConn) ReadFrom(buffer []byte) (int, net.Addr, error) {
	d, err := take(c.simPort, c.simPort.packets)
	return copy(buffer, d.data), net.UDPAddrFromAddrPort(nodeAddr(d.from)), err
}

func (c simPacketConn) WriteTo(data []byte, address net.Addr) (int, error) {
	p, to := c.simPort, nodeAt(address.String())
	if !p.awaitThaw() {
		return 0, net.ErrClosed
	}
	if other := p.sim.portOf(to); other != nil && p.sim.now().delivers(p.node, to) {
		offer(other.packets, datagram{slices.Clone(data), p.node})
	}
	return len(data), nil
}

type simListener struct {
	syscall.Conn
	simPort *simPort
}

func (l simListener) Close() error              { l.simPort.close(); return nil }
func (l simListener) Addr() net.Addr            { return net.TCPAddrFromAddrPort(nodeAddr(l.simPort.node)) }
func (l simListener) Accept() (net.Conn, error) { return take(l.simPort, l.simPort.streams) }

func (p *simPort) dial(ctx context.Context, network, address string) (net.Conn, error) {
	fail := func(cause error) (net.Conn, error) {
		return nil, &net.OpError{Op: "dial", Net: network, Addr: net.TCPAddrFromAddrPort(netip.MustParseAddrPort(address)), Err: cause}
	}
	to := nodeAt(address)
	if !p.awaitThaw() {
		return fail(net.ErrClosed)
	}
	if !p.sim.await(ctx.Done(), func(w *world) bool { return w.delivers(p.node, to) && w.delivers(to, p.node) }) {
		return fail(os.ErrDeadlineExceeded)
	}
	other := p.sim.portOf(to)
	if other == nil {
		return fail(os.NewSyscallError("connect", syscall.ECONNREFUSED))
	}
	near, nearWire := net.Pipe()
	far, farWire := net.Pipe()
	go p.relay(nearWire, farWire, other)
	go other.relay(farWire, nearWire, p)
	offer[net.Conn](other.streams, addressedConn{far, p.node})
	return addressedConn{near, to}, nil
}

// relay is one direction of a TCP connection. It holds the bytes, and the end, for as long as
// the way is cut or a process is frozen.
func (p *simPort) relay(from, to net.Conn, receiver *simPort) {
	defer context.AfterFunc(p.alive, func() { _ = from.Close() })()
	writes := make(chan []byte, socketBuffer)
	go func() {
		defer to.Close()
		for more := true; more; {
			var data []byte
			data, more = <-writes
			p.sim.await(p.sim.t.Context().Done(), func(w *world) bool {
				return w.delivers(p.node, receiver.node) && w.nodes[p.node].state != frozen && w.nodes[receiver.node].state != frozen
			})
			if more {
				_, _ = to.Write(data) // the receiver may have closed
			}
		}
	}()
	defer close(writes)
	for buffer := make([]byte, 4096); ; {
		size, err := from.Read(buffer)
		if err != nil {
			return
		}
		writes <- slices.Clone(buffer[:size])
	}
}

type addressedConn struct {
	net.Conn
	remote int
}

func (c addressedConn) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(nodeAddr(c.remote)) }
