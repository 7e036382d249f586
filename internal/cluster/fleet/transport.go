package fleet

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/hashicorp/memberlist"

	"example.com/fwd/internal/l4/flowsync"
)

const (
	dialTimeout = 2 * time.Second
	// streamTimeout bounds one of memberlist's exchanges.
	streamTimeout = 10 * time.Second
	// maxUnauthenticated limits the connections that are not yet authenticated or passed
	// to memberlist.
	maxUnauthenticated = 256
	acceptRetryDelay   = 50 * time.Millisecond
)

// Port is the TCP and UDP sockets of fleet.listen. They pass to a successor, so
// an upgrade never closes them. A simulation gives a node a Port in memory.
type Port struct {
	TCP streamSocket
	UDP packetSocket
	// Dial connects from the port's address.
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
}

type streamSocket interface {
	net.Listener
	syscall.Conn
}

type packetSocket interface {
	net.PacketConn
	syscall.Conn
}

// Listen opens the port, or reuses a predecessor's sockets if they are bound to address.
// It closes the files, which may be nil.
func Listen(address netip.AddrPort, tcp, udp *os.File) (Port, error) {
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: address.Addr().AsSlice()}}
	port := Port{Dial: dialer.DialContext}
	if tcp != nil && udp != nil {
		defer tcp.Close()
		defer udp.Close()
		stream, _ := net.FileListener(tcp) // if this fails, the port is bound anew below
		packets, _ := net.FilePacketConn(udp)
		port.TCP, _ = stream.(streamSocket)
		port.UDP, _ = packets.(packetSocket)
		if port.TCP != nil && port.UDP != nil && port.address() == address {
			return port, nil
		}
		port.Close()
	}
	stream, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(address))
	if err == nil {
		port.TCP = stream
		port.UDP, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(port.address()))
		if err != nil {
			_ = stream.Close()
		}
	}
	if err != nil {
		return Port{}, fmt.Errorf("fleet.listen: %w; name an address of this host, and a port that is free", err)
	}
	return port, nil
}

func (p Port) address() netip.AddrPort {
	address, _ := netip.ParseAddrPort(p.TCP.Addr().String()) // a TCP address always parses
	return address
}

// Close closes this process's descriptors.
func (p Port) Close() {
	if p.TCP != nil {
		_ = p.TCP.Close()
	}
	if p.UDP != nil {
		_ = p.UDP.Close()
	}
}

func (p Port) dial(ctx context.Context, address string) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	return p.Dial(ctx, "tcp", address)
}

// transport implements memberlist.Transport on a Port. Connections that begin with a TLS
// handshake carry flows instead, and bypass memberlist.
type transport struct {
	Port
	ctx     context.Context
	packets chan *memberlist.Packet
	streams chan net.Conn
}

func (t *transport) PacketCh() <-chan *memberlist.Packet { return t.packets }
func (t *transport) StreamCh() <-chan net.Conn           { return t.streams }
func (t *transport) Shutdown() error                     { return nil }

func (t *transport) FinalAdvertiseAddr(string, int) (net.IP, int, error) {
	return t.address().Addr().AsSlice(), int(t.address().Port()), nil
}

func (t *transport) WriteTo(data []byte, address string) (time.Time, error) {
	to, err := netip.ParseAddrPort(address)
	if err == nil {
		_, err = t.UDP.WriteTo(data, net.UDPAddrFromAddrPort(to))
	}
	return time.Now(), err
}

func (t *transport) DialTimeout(address string, timeout time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(t.ctx, timeout)
	defer cancel()
	conn, err := t.dial(ctx, address)
	if err != nil {
		return nil, err
	}
	_ = conn.SetDeadline(time.Now().Add(streamTimeout)) // if that fails, so does its use
	return &dialedConn{conn, context.AfterFunc(t.ctx, func() { _ = conn.Close() })}, nil
}

// dialedConn is closed when the node stops, so that the stop does not wait for it.
type dialedConn struct {
	net.Conn
	stopCloser func() bool
}

func (d *dialedConn) Close() error {
	d.stopCloser()
	return d.Conn.Close()
}

func (t *transport) receive() {
	for buffer := make([]byte, 1<<16); ; {
		size, from, err := t.UDP.ReadFrom(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil || size == 0 {
			continue
		}
		select {
		case t.packets <- &memberlist.Packet{Buf: slices.Clone(buffer[:size]), From: from, Timestamp: time.Now()}:
		case <-t.ctx.Done():
		}
	}
}

// accept serves the TCP port until it is closed, and then waits for all calls of flows to
// return. flows must call authenticated once the peer has proved who it is.
func (t *transport) accept(flows func(conn net.Conn, authenticated func()), bid func(net.Conn)) {
	var running sync.WaitGroup
	defer running.Wait()
	for slots := make(chan struct{}, maxUnauthenticated); ; {
		conn, err := t.TCP.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			time.Sleep(acceptRetryDelay)
			continue
		}
		select {
		case slots <- struct{}{}:
			running.Go(func() { t.demux(conn, flows, bid, sync.OnceFunc(func() { <-slots })) })
		default:
			_ = conn.Close()
		}
	}
}

func (t *transport) demux(conn net.Conn, flows func(net.Conn, func()), bid func(net.Conn), authenticated func()) {
	defer authenticated()
	defer context.AfterFunc(t.ctx, func() { _ = conn.Close() })()
	_ = conn.SetDeadline(time.Now().Add(streamTimeout))
	stream := peekedConn{conn, bufio.NewReader(conn)}
	if first, err := stream.reader.Peek(1); err == nil && first[0] == flowsync.FirstByte {
		flows(stream, authenticated)
	} else if err == nil && first[0] == bidRequest {
		bid(stream)
	} else if err == nil {
		select {
		case t.streams <- stream:
			return
		case <-t.ctx.Done():
		}
	}
	_ = conn.Close()
}

type peekedConn struct {
	net.Conn
	reader *bufio.Reader
}

func (p peekedConn) Read(data []byte) (int, error) { return p.reader.Read(data) }
