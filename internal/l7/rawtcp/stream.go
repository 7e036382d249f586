package rawtcp

import (
	"bytes"
	"crypto/tls"
	"errors"
	"net"
	"time"

	"golang.org/x/sys/unix"
)

// deliveryTimeout bounds AwaitDelivery.
const deliveryTimeout = 5 * time.Second

// Stream is a connection that can become one end of a tunnel, whose bytes are only passed on.
type Stream struct {
	Conn   net.Conn // Socket, or TLS over it
	Socket *Conn

	unread []byte
}

// BeginTunnel takes what has been read ahead from Conn. From now until CloseWrite, any close
// resets the connection, so that the peer cannot take a cut stream for complete.
func (s *Stream) BeginTunnel(unread []byte) {
	s.unread = bytes.Clone(unread)
	_ = s.Socket.SetLinger(0) // if the socket is closed, the reads fail
}

// Read returns 0 and nil if nothing comes soon. The caller should then Park.
func (s *Stream) Read(p []byte) (n int, err error) {
	if len(s.unread) > 0 {
		n = copy(p, s.unread)
		s.unread = s.unread[n:]
		return n, nil
	}
	s.unread = nil
	_, err = s.Socket.ReadSoon(func() (err error) {
		n, err = s.Conn.Read(p)
		if n > 0 {
			return nil // an error comes again with the next read
		}
		return err
	})
	return n, err
}

// Plain returns s if it has no TLS, so that it can be spliced, and otherwise nil.
func (s *Stream) Plain() *Stream {
	if s.Conn != net.Conn(s.Socket) {
		return nil
	}
	return s
}

// HoldForFIN lets the next write share a segment with the FIN, if from has ended. Both must be Plain.
func (s *Stream) HoldForFIN(from *Stream) {
	_ = from.Socket.raw.Control(func(fd uintptr) { // a closed socket has no FIN to pass on
		if n, errno := peek(fd); n == 0 && errno == 0 {
			s.Socket.write.flags |= unix.MSG_MORE
		} else {
			from.Socket.remember(errno)
		}
	})
}

// Park is that of the socket.
func (s *Stream) Park(resume func()) { s.Socket.Park(resume) }

func (s *Stream) Write(p []byte) (int, error) { return s.Conn.Write(p) }

// AwaitDelivery waits a while for the peer to acknowledge what has been written, which a reset would drop.
func (s *Stream) AwaitDelivery() {
	for end := time.Now().Add(deliveryTimeout); time.Now().Before(end); time.Sleep(busyWait) {
		if info, err := s.Socket.Info(); err != nil || info.State == unix.BPF_TCP_CLOSE || info.Unacked+info.Notsent_bytes == 0 {
			return
		}
	}
}

// CloseWrite half-closes the connection. With TLS it sends close_notify first.
func (s *Stream) CloseWrite() error {
	if tlsConn, ok := s.Conn.(*tls.Conn); ok {
		if err := tlsConn.CloseWrite(); err != nil {
			return err
		}
	}
	return errors.Join(s.Socket.SetLinger(-1), s.Socket.CloseWrite())
}

// Close closes the socket, and never waits.
func (s *Stream) Close() error { return s.Socket.Close() }
