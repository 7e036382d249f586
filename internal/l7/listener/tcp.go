package listener

import (
	"context"
	"errors"
	"net"
	"os"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/l7/rawtcp"
	"example.com/fwd/internal/wire/http1"
	"example.com/fwd/internal/wire/httpmsg"
)

const acceptPause = 100 * time.Millisecond

// TCP serves HTTP/1.1 and HTTP/2.
type TCP struct {
	server
	socket *net.TCPListener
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
		return nil, o.explain("tcp", err)
	}
	l := new(TCP)
	var ok bool
	if l.socket, ok = socket.(*net.TCPListener); !ok {
		socket.Close()
		return nil, o.explain("tcp", errors.New("the inherited socket is of another kind"))
	}
	l.init(o.Address, o.Log)
	return l, nil
}

// Serve implements Listener.
func (l *TCP) Serve(settings *Settings, service Service) {
	if l.update(settings, service) {
		l.running.Go(l.accept)
	}
}

// File implements Listener.
func (l *TCP) File() (*os.File, error) { return duplicate(l.socket, "tcp "+l.address.String()) }

// Stop implements Listener. A successor's copy keeps the socket and its queue alive.
func (l *TCP) Stop(bool) {
	l.socket.Close()
	l.windDown(func() {})
}

func (l *TCP) accept() {
	for failing := false; ; {
		socket, err := l.socket.AcceptTCP()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			if !failing {
				l.log.Error("cannot accept connections; if descriptors ran out, raise the limit or lower max_connections", zap.Error(err))
			}
			failing = true
			time.Sleep(acceptPause)
			continue
		}
		failing = false
		e := l.current.Load()
		if service := e.service(); service.Open() {
			l.running.Go(func() {
				defer service.Closed()
				l.serve(socket, e)
			})
		} else {
			socket.Close()
		}
	}
}

func (l *TCP) serve(socket *net.TCPConn, e *era) {
	defer l.survive()
	defer socket.Close()
	ctx, cancel := context.WithCancel(l.aborted)
	defer cancel()
	context.AfterFunc(ctx, func() { socket.Close() })

	c := &client{era: e, Conn: rawtcp.New(socket), socket: socket, peer: httpmsg.Peer{
		Remote: addressOf(socket.RemoteAddr()), Local: addressOf(socket.LocalAddr()), ListenPort: l.address.Port(),
	}}
	_ = socket.SetDeadline(time.Now().Add(e.Timeouts.Header)) // the reads report a closed socket
	if !c.readProxyHeader() || !e.service().Admits(c.peer.Remote.Addr()) || !c.handshake() {
		return
	}
	c.reader = http1.NewReader(c.Conn, e.Limits.HeaderSize)
	if c.speaksHTTP2() {
		c.serveHTTP2(l.log)
	} else {
		(&serial{client: c, gone: cancel}).serve(ctx)
	}
}
