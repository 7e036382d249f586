package listener

import (
	"context"
	"net"
	"net/http"
	"sync"
	"time"

	"go.uber.org/zap"
)

// The flow-control windows bound what a client's uploads can make us hold.
const (
	streamWindow     = 256 << 10
	connectionWindow = 2 << 20
)

// serveHTTP2 gives the connection a server of its own, so that it keeps its
// settings and can be sent away alone. That server sees cleartext in any case.
func (c *client) serveHTTP2(log *zap.Logger) {
	errorLog, _ := zap.NewStdLogAt(log, zap.DebugLevel) // it fails only for an unknown level
	server := &http.Server{
		Handler: streamHandler{c.era, &c.peer}, ErrorLog: errorLog, Protocols: new(http.Protocols),
		ReadHeaderTimeout: c.Timeouts.Header, IdleTimeout: c.Idle, MaxHeaderBytes: c.Limits.HeaderSize,
		DisableGeneralOptionsHandler: true,
		HTTP2: &http.HTTP2Config{
			MaxConcurrentStreams: c.Limits.Streams, WriteByteTimeout: c.Timeouts.Body, MaxReadFrameSize: 16 << 10,
			MaxReceiveBufferPerStream: streamWindow, MaxReceiveBufferPerConnection: connectionWindow,
		},
	}
	server.Protocols.SetUnencryptedHTTP2(true)
	_ = c.socket.SetDeadline(time.Time{})
	conn := &soleConn{Conn: resume(c.Conn, c.reader.Reader), closed: make(chan struct{})}
	c.reader = nil
	_ = server.Serve(&soleListener{conn: conn}) // it ends at the second Accept, and the connection goes on
	select {
	case <-conn.closed:
	case <-c.over.Done():
		sendAway(server, conn.closed)
	}
	c.closeGently()
}

// sendAway repeats itself, since Shutdown misses a connection whose preface has yet to be read.
func sendAway(server *http.Server, closed <-chan struct{}) {
	noWait, cancel := context.WithCancel(context.Background())
	cancel()
	for {
		select {
		case <-closed:
			return
		case <-time.After(grace):
			_ = server.Shutdown(noWait)
		}
	}
}

// soleConn leaves the closing to its owner, so that a last GOAWAY is not lost to a reset.
type soleConn struct {
	net.Conn
	once   sync.Once
	closed chan struct{}
}

func (c *soleConn) Close() error {
	c.once.Do(func() { close(c.closed) })
	return nil
}

type soleListener struct {
	conn     net.Conn
	accepted bool
}

func (l *soleListener) Accept() (net.Conn, error) {
	if l.accepted {
		return nil, net.ErrClosed
	}
	l.accepted = true
	return l.conn, nil
}

func (*soleListener) Close() error { return nil }

func (l *soleListener) Addr() net.Addr { return l.conn.LocalAddr() }
