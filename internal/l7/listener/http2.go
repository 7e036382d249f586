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
func (c *clientConn) serveHTTP2(log *zap.Logger) {
	errorLog, _ := zap.NewStdLogAt(log, zap.DebugLevel) // it fails only for an unknown level
	server := &http.Server{
		Handler: streamHandler{c.generation, &c.info}, ErrorLog: errorLog, Protocols: new(http.Protocols),
		ReadHeaderTimeout: c.Timeouts.Header, IdleTimeout: c.IdleTimeout, MaxHeaderBytes: c.Limits.HeaderSize,
		DisableGeneralOptionsHandler: true,
		HTTP2: &http.HTTP2Config{
			MaxConcurrentStreams: c.Limits.Streams, WriteByteTimeout: c.Timeouts.Body, MaxReadFrameSize: 16 << 10,
			MaxReceiveBufferPerStream: streamWindow, MaxReceiveBufferPerConnection: connectionWindow,
		},
	}
	server.Protocols.SetUnencryptedHTTP2(true)
	_ = c.socket.SetDeadline(time.Time{})
	conn := &notifyCloseConn{Conn: withBuffered(c.Conn, c.reader.Reader), closed: make(chan struct{})}
	c.reader = nil
	_ = server.Serve(&singleConnListener{conn: conn}) // it ends at the second Accept, and the connection goes on
	select {
	case <-conn.closed:
	case <-c.draining.Done():
		sendGoAway(server, conn.closed)
	}
	c.lingeringClose()
}

// sendGoAway repeats itself, since Shutdown misses a connection whose preface has yet to be read.
func sendGoAway(server *http.Server, closed <-chan struct{}) {
	noWait, cancel := context.WithCancel(context.Background())
	cancel()
	for {
		select {
		case <-closed:
			return
		case <-time.After(drainGrace):
			_ = server.Shutdown(noWait)
		}
	}
}

// notifyCloseConn leaves the closing to its owner, so that a last GOAWAY is not lost to a reset.
type notifyCloseConn struct {
	net.Conn
	once   sync.Once
	closed chan struct{}
}

func (c *notifyCloseConn) Close() error {
	c.once.Do(func() { close(c.closed) })
	return nil
}

type singleConnListener struct {
	conn     net.Conn
	accepted bool
}

func (l *singleConnListener) Accept() (net.Conn, error) {
	if l.accepted {
		return nil, net.ErrClosed
	}
	l.accepted = true
	return l.conn, nil
}

func (*singleConnListener) Close() error { return nil }

func (l *singleConnListener) Addr() net.Addr { return l.conn.LocalAddr() }
