package backend

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
)

const maxDatagram = 1 << 16

func (s *Server) echoStreams(listener net.Listener) {
	for {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		go s.echoStream(conn.(*net.TCPConn))
	}
}

func (s *Server) echoStream(conn *net.TCPConn) {
	s.track(conn)
	defer s.untrack(conn)
	defer conn.Close()
	_ = conn.SetKeepAlive(false) // an idle connection must be silent
	fmt.Fprintln(conn, s.identify(conn.RemoteAddr().(*net.TCPAddr).AddrPort(), conn.LocalAddr().(*net.TCPAddr).AddrPort()))
	// Hiding the connection's type avoids splice, which costs a pipe per connection.
	_, _ = io.Copy(struct{ io.Writer }{conn}, struct{ io.Reader }{conn})
}

func (s *Server) listenUDPLocked(family string, port uint16) error {
	conn, err := s.host.ListenPacket("udp"+family, fmt.Sprintf(":%d", port))
	if err != nil {
		return err
	}
	s.sockets = append(s.sockets, conn)
	if family == "4" {
		err = ipv4.NewPacketConn(conn).SetControlMessage(ipv4.FlagDst, true)
	} else {
		err = ipv6.NewPacketConn(conn).SetControlMessage(ipv6.FlagDst, true)
	}
	go s.echoDatagrams(conn.(*net.UDPConn), port)
	return err
}

// echoDatagrams answers from the address that the datagram was sent to, which
// under DSR is the VIP. It does so by passing the received packet info to the
// send.
func (s *Server) echoDatagrams(conn *net.UDPConn, port uint16) {
	payload, info := make([]byte, maxDatagram), make([]byte, 128)
	for {
		size, infoSize, _, client, err := conn.ReadMsgUDPAddrPort(payload, info)
		if err != nil {
			return
		}
		id := s.identify(client, netip.AddrPortFrom(destination(info[:infoSize]), port))
		_, _, _ = conn.WriteMsgUDPAddrPort(fmt.Appendf(nil, "%s\n%s", id, payload[:size]), info[:infoSize], client)
	}
}

func destination(info []byte) netip.Addr {
	var v4 ipv4.ControlMessage
	var v6 ipv6.ControlMessage
	if err := errors.Join(v4.Parse(info), v6.Parse(info)); err != nil {
		return netip.Addr{}
	}
	addr, _ := netip.AddrFromSlice(append(v4.Dst, v6.Dst...)) // only one is set
	return addr
}
