package listener

import (
	"context"
	"errors"
	"net"
	"syscall"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/l7/certs"
	"example.com/fwd/internal/l7/rawtcp"
	"example.com/fwd/internal/sys/descriptors"
	"example.com/fwd/internal/sys/panics"
	"example.com/fwd/internal/wire/http1"
	"example.com/fwd/internal/wire/httpmsg"
)

const (
	acceptRetryDelay = 100 * time.Millisecond
	noDescriptors    = "no_descriptors"
)

// TCP serves HTTP/1.1 and HTTP/2.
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
			l.running.Go(func() {
				defer service.ReleaseConn()
				panics.Contain(func() { l.serve(socket, gen) })
			})
		} else {
			socket.Close()
		}
	}
}

func (l *TCP) serve(socket *net.TCPConn, gen *generation) {
	defer socket.Close()
	ctx, cancel := context.WithCancel(l.aborted)
	defer cancel()
	context.AfterFunc(ctx, func() { socket.Close() })

	c := &clientConn{generation: gen, Conn: rawtcp.New(socket), socket: socket, info: httpmsg.ConnInfo{
		Remote: addressOf(socket.RemoteAddr()), Local: addressOf(socket.LocalAddr()), ListenPort: l.address.Port(),
	}}
	defer c.info.End()
	_ = socket.SetDeadline(time.Now().Add(gen.Timeouts.Header)) // if the socket is closed, the reads fail
	if !c.readProxyHeader() {
		return
	}
	if !gen.service().AdmitClient(c.info.Remote.Addr()) {
		c.answerChallenge(l.challenges)
		return
	}
	if !c.handshake() {
		return
	}
	c.reader = http1.NewReader(c.Conn, gen.Limits.HeaderSize)
	if c.speaksHTTP2() {
		c.serveHTTP2(l.log)
	} else {
		(&http1Conn{clientConn: c, cancel: cancel}).serve(ctx)
	}
}
