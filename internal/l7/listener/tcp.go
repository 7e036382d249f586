package listener

import (
	"context"
	"errors"
	"net"
	"sync"
	"syscall"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/l7/certs"
	"example.com/fwd/internal/l7/rawtcp"
	"example.com/fwd/internal/sys/descriptors"
	"example.com/fwd/internal/sys/panics"
	"example.com/fwd/internal/wire/httpmsg"
)

const (
	acceptRetryDelay = 100 * time.Millisecond
	noDescriptors    = "no_descriptors"
)

// TCP serves HTTP/1.1 and HTTP/2, or the streams of mode tcp.
type TCP struct {
	baseListener
	socket     *net.TCPListener
	challenges *certs.Challenges
}

// ListenTCP opens the socket. Clients queue until Serve.
func ListenTCP(o Options) (*TCP, error) {
	var socket net.Listener
	var err error
	if o.Inherited != nil {
		socket, err = net.FileListener(o.Inherited)
	} else {
		socket, err = o.listenConfig().Listen(context.Background(), network("tcp", o.Address.Addr()), o.Address.String())
	}
	if err != nil {
		return nil, o.listenError("tcp", err)
	}
	tcp, ok := socket.(*net.TCPListener)
	if !ok {
		socket.Close()
		return nil, o.listenError("tcp", errors.New("the inherited socket is of another kind"))
	}
	if err := inheritKeepAlive(tcp); err != nil {
		socket.Close()
		return nil, o.listenError("tcp", err)
	}
	l := &TCP{socket: tcp, challenges: o.Challenges}
	l.init(o.Address, o.Log)
	return l, nil
}

// Serve implements Listener.
func (l *TCP) Serve(settings *Settings, service Service) {
	if l.update(settings, service) {
		l.running.Go(l.accept)
	}
}

// Socket implements Listener.
func (l *TCP) Socket() syscall.Conn { return l.socket }

// Stop implements Listener. In a handover, the successor's descriptor keeps the
// socket and its accept queue open.
func (l *TCP) Stop(bool) {
	l.socket.Close()
	l.shutdown(func() {})
}

func (l *TCP) accept() {
	for {
		socket, err := l.socket.AcceptTCP()
		failing := l.Err() != nil
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			if !failing {
				l.log.Error("cannot accept connections; if descriptors ran out, raise the limit or lower max_connections", zap.Error(err))
			}
			l.failure.Store(err)
			time.Sleep(acceptRetryDelay)
			continue
		case failing:
			l.failure.Store(nil)
		}
		gen := l.current.Load()
		raw, _ := socket.SyscallConn() // it fails only for a nil socket
		if service := gen.service(); !descriptors.ForClient(raw) {
			service.CountFault(noDescriptors)
			socket.Close()
		} else if service.AcquireConn() {
			l.running.Add(1)
			go l.serve(socket, gen, service)
		} else {
			socket.Close()
		}
	}
}

func (l *TCP) serve(socket *net.TCPConn, gen *generation, countedBy Service) {
	growStack(false)
	raw := rawtcp.New(socket)
	raw.WriteTimeout = gen.Timeouts.Body
	c := &clientConn{
		generation: gen, log: l.log, Stream: rawtcp.Stream{Conn: raw, Socket: raw},
		info: httpmsg.ConnInfo{Remote: addressOf(socket.RemoteAddr()), Local: addressOf(socket.LocalAddr()), ListenPort: l.address.Port()},
	}
	stop := context.AfterFunc(l.aborted, c.abort)
	c.end = sync.OnceFunc(func() {
		stop()
		c.abort()
		panics.Contain(c.info.End)
		countedBy.ReleaseConn()
		l.running.Done()
	})
	c.run(func() bool {
		deadline := time.Now().Add(gen.Timeouts.Header)
		if !c.open(deadline, l.challenges) {
			return false
		} else if c.ModeTCP {
			return c.serveStream()
		}
		return c.serveHTTP(deadline)
	})
}

// serveHTTP serves an open connection, whose first request is due by the deadline.
func (c *clientConn) serveHTTP(deadline time.Time) (passedOn bool) {
	if c.info.TLS != nil && c.info.TLS.NegotiatedProtocol == "h2" {
		c.serveHTTP2(nil)
		return false
	}
	return (&http1Conn{clientConn: c, idleUntil: deadline, first: true}).serve()
}
