package listener

import (
	"context"
	"net"
	"net/http"
	"sync"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/sys/concurrent"
)

// The flow-control windows limit the memory that a client's uploads can take.
const (
	streamWindow     = 256 << 10
	connectionWindow = 2 << 20
)

// serveHTTP2 runs a separate http.Server for the connection, so that it keeps its
// settings and can be drained alone. TLS has been handled, so that server sees cleartext.
func (c *clientConn) serveHTTP2(unread []byte) {
	errorLog, _ := zap.NewStdLogAt(c.log, zap.DebugLevel) // it fails only for an unknown level
	server := &http.Server{
		Handler: newStreamHandler(c.generation, &c.info), ErrorLog: errorLog, Protocols: new(http.Protocols),
		ReadHeaderTimeout: c.Timeouts.Header, IdleTimeout: c.IdleTimeout, MaxHeaderBytes: c.Limits.HeaderSize,
		DisableGeneralOptionsHandler: true,
		HTTP2: &http.HTTP2Config{
			MaxConcurrentStreams: c.Limits.Streams, MaxReadFrameSize: 16 << 10,
			MaxReceiveBufferPerStream: streamWindow, MaxReceiveBufferPerConnection: connectionWindow,
		},
	}
	server.Protocols.SetUnencryptedHTTP2(true)
	_ = c.Socket.SetReadDeadline(time.Time{})
	batch := &batchConn{Conn: withUnread(c.Conn, unread), abort: c.abort}
	conn := &notifyCloseConn{Conn: batch, closed: make(chan struct{})}
	_ = server.Serve(&singleConnListener{conn: conn}) // returns at the second Accept, while the connection is still served
	select {
	case <-conn.closed:
	case <-c.draining.Done():
		sendGoAway(server, conn.closed)
	}
	batch.flush()
	c.lingeringClose(lingerTimeout)
}

// sendGoAway calls Shutdown until the connection closes, because one call misses a
// connection whose preface has not been read yet.
func sendGoAway(server *http.Server, closed <-chan struct{}) {
	noWait, cancel := context.WithCancel(context.Background())
	cancel()
	for !concurrent.Await(closed, drainGrace) {
		_ = server.Shutdown(noWait)
	}
}

// notifyCloseConn only signals Close. serveHTTP2 then does a lingering close, so
// that a reset cannot discard the final GOAWAY.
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
