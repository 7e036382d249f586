package health

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"sync/atomic"
	"time"
)

// How long and how much a probe that has its result goes on reading, for the server's sake.
const (
	lingerTime   = time.Second
	maxDiscarded = 16 << 20
)

// session is one probe's connection. It notes whether the server has sent anything, and
// ends in a way that no server takes for an error.
type session struct {
	net.Conn
	received atomic.Bool

	secure *tls.Conn // nil without TLS, or if gRPC runs it
	unread io.Reader // the rest of a response, or nil
}

func (s *session) Read(p []byte) (int, error) {
	n, err := s.Conn.Read(p)
	if n > 0 {
		s.received.Store(true)
	}
	return n, err
}

// Close only interrupts a library's reads and writes, and leaves the socket to finish.
func (s *session) Close() error { return s.SetDeadline(time.Now()) }

// classify turns a timeout into errNoData if the server has sent nothing.
func (s *session) classify(err error) error {
	if errors.Is(err, errTimeoutAfterConnect) && !s.received.Load() {
		return probeError{err.Error(), errNoData}
	}
	return err
}

// finish closes a TCP connection in order. Servers log a FIN in the middle of their response as
// an aborted request, and the kernel answers data that a closed socket has not read with a reset.
func (s *session) finish() {
	defer s.Conn.Close()
	_ = s.SetDeadline(time.Now().Add(lingerTime))
	if s.unread != nil {
		_, _ = io.Copy(io.Discard, s.unread)
	}
	if s.secure != nil {
		_ = s.secure.CloseWrite()
	}
	_ = s.Conn.(*net.TCPConn).CloseWrite()
	_, _ = io.CopyN(io.Discard, s.Conn, maxDiscarded)
}
