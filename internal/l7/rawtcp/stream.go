package rawtcp

import (
	"crypto/tls"
	"net"
)

// Stream is one end of a tunnel: a connection whose bytes are only passed on.
type Stream struct {
	Conn   net.Conn // Socket, or TLS over it
	Socket *Conn
	Unread []byte // what has been read from Conn ahead of the tunnel
}

// Read returns 0 and nil if nothing comes soon. The caller should then Park.
func (s *Stream) Read(p []byte) (n int, err error) {
	if len(s.Unread) > 0 {
		n = copy(p, s.Unread)
		s.Unread = s.Unread[n:]
		return n, nil
	}
	s.Unread = nil
	_, err = s.Socket.ReadSoon(func() (err error) {
		n, err = s.Conn.Read(p)
		if n > 0 {
			return nil // an error comes again with the next read
		}
		return err
	})
	return n, err
}

// Park is that of the socket.
func (s *Stream) Park(resume func()) { s.Socket.Park(resume) }

func (s *Stream) Write(p []byte) (int, error) { return s.Conn.Write(p) }

// CloseWrite half-closes the connection. With TLS it sends close_notify first.
func (s *Stream) CloseWrite() error {
	if tlsConn, ok := s.Conn.(*tls.Conn); ok {
		if err := tlsConn.CloseWrite(); err != nil {
			return err
		}
	}
	return s.Socket.CloseWrite()
}

// Close closes the socket, and never waits.
func (s *Stream) Close() error { return s.Socket.Close() }
