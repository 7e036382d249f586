package e2e

import (
	endian "encoding/binary"
	"net"
	"net/netip"
	"os"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// tunnelHeader is an outer or inner IP header, and what follows it.
type tunnelHeader []byte

func (h tunnelHeader) is4() bool { return h[0]>>4 == 4 }

// pick returns the value for the header's family.
func (h tunnelHeader) pick(v4, v6 int) int {
	if h.is4() {
		return v4
	}
	return v6
}

func (h tunnelHeader) size() int     { return h.pick(ipv4.HeaderLen, ipv6.HeaderLen) }
func (h tunnelHeader) protocol() int { return int(h[h.pick(9, 6)]) }
func (h tunnelHeader) hopLimit() int { return int(h[h.pick(8, 7)]) }
func (h tunnelHeader) class() int    { return int(endian.BigEndian.Uint16(h)) >> h.pick(0, 4) & 0xff }

func (h tunnelHeader) flowLabel() uint32 {
	return endian.BigEndian.Uint32(h) & uint32(h.pick(0, 0xfffff))
}

func (h tunnelHeader) setClass(class int) {
	endian.BigEndian.PutUint16(h, endian.BigEndian.Uint16(h)^uint16((h.class()^class)<<h.pick(0, 4)))
	if h.is4() {
		h[10], h[11] = 0, 0
		sum := 0
		for i := 0; i < h.size(); i += 2 {
			sum += int(endian.BigEndian.Uint16(h[i:]))
		}
		endian.BigEndian.PutUint16(h[10:], ^uint16(sum%0xffff))
	}
}

// tunnelFrame is an Ethernet frame of one of the tunnels.
type tunnelFrame struct {
	bytes []byte
	mode  site.Mode
}

func (f tunnelFrame) outer() tunnelHeader { return f.bytes[14:] }

func (f tunnelFrame) inner() tunnelHeader {
	return f.outer()[f.outer().size()+map[site.Mode]int{site.GRE: 4, site.GUE: 12}[f.mode]:]
}

// sourcePort is zero except in GUE.
func (f tunnelFrame) sourcePort() uint16 {
	if f.mode != site.GUE {
		return 0
	}
	return endian.BigEndian.Uint16(f.outer()[f.outer().size():])
}

// tunnelTap sees an interface's arriving frames before they are decapsulated.
type tunnelTap struct {
	r      *rig
	socket *os.File
}

func (r *rig) tapTunnel(host *lab.Host, name string) tunnelTap {
	r.t.Helper()
	return tunnelTap{r, r.openPacketSocket(host, name)}
}

// next waits for a frame of the rig's tunnel, in its outer family.
func (tap tunnelTap) next() tunnelFrame {
	r := tap.r
	r.t.Helper()
	etherType := [...]uint16{unix.ETH_P_IP, unix.ETH_P_IPV6}[r.OuterFamilies(r.family)[0]]
	protocol := map[site.Mode]int{
		site.IPIP: [...]int{unix.IPPROTO_IPIP, unix.IPPROTO_IPV6}[r.family], site.GRE: unix.IPPROTO_GRE, site.GUE: unix.IPPROTO_UDP,
	}[r.Mode]
	r.check(tap.socket.SetReadDeadline(time.Now().Add(labtest.Timeout)))
	for buffer := make([]byte, 2048); ; {
		n, err := tap.socket.Read(buffer)
		r.check(err)
		if frame := (tunnelFrame{buffer[:n], r.Mode}); endian.BigEndian.Uint16(buffer[12:]) == etherType && frame.outer().protocol() == protocol {
			return frame
		}
	}
}

func (tap tunnelTap) send(frame tunnelFrame) {
	tap.r.t.Helper()
	_, err := tap.socket.Write(frame.bytes)
	tap.r.check(err)
}

func (r *rig) sendWithClass(conn net.Conn, class int, message string) {
	r.t.Helper()
	if r.family == site.IPv4 {
		r.check(ipv4.NewConn(conn).SetTOS(class))
	} else {
		r.check(ipv6.NewConn(conn).SetTrafficClass(class))
	}
	_, err := conn.Write([]byte(message))
	r.check(err)
}

// classSink is a UDP socket that learns each datagram's traffic class.
type classSink struct {
	r    *rig
	conn *net.UDPConn
}

func (r *rig) listenForClasses(host *lab.Host, at netip.AddrPort) classSink {
	r.t.Helper()
	conn, err := host.ListenPacket("udp", at.String())
	r.check(err)
	r.t.Cleanup(func() { conn.Close() })
	sink := classSink{r, conn.(*net.UDPConn)}
	raw, err := sink.conn.SyscallConn()
	r.check(err)
	level, option := [...]int{unix.SOL_IP, unix.SOL_IPV6}[r.family], [...]int{unix.IP_RECVTOS, unix.IPV6_RECVTCLASS}[r.family]
	r.check(raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), level, option, 1) }))
	r.check(err)
	return sink
}

func (s classSink) expect(message string, class int) {
	s.r.t.Helper()
	s.r.check(s.conn.SetDeadline(time.Now().Add(labtest.Timeout)))
	payload, control := make([]byte, 64), make([]byte, 64)
	n, controlSize, _, _, err := s.conn.ReadMsgUDP(payload, control)
	s.r.check(err)
	_, data, _, err := unix.ParseOneSocketControlMessage(control[:controlSize])
	s.r.check(err)
	if string(payload[:n]) != message || int(data[0]) != class {
		s.r.t.Fatalf("the backend got %q with class %#x, want %q with %#x", payload[:n], data[0], message, class)
	}
}
