package listener

import (
	"context"
	"crypto/tls"
	"net"
	"os"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
	"go.uber.org/zap"

	"example.com/fwd/internal/wire/httpmsg"
)

const (
	// Beyond this many unfinished handshakes a client must first prove its address.
	unprovenHandshakes = 256
	// firstDatagramSize fits every path that QUIC may use (RFC 9000, section 14).
	// quic-go's default does not fit an MTU of 1280, and a handshake never tries less.
	firstDatagramSize = 1200
)

// QUIC serves HTTP/3.
type QUIC struct {
	server
	socket     *sharedSocket
	transport  *quic.Transport
	listener   *quic.EarlyListener
	ids        rotatingIDs
	handshakes atomic.Int64
}

// eraKey holds, in a connection's context, the era in which its handshake began.
type eraKey struct{}

// senderKey holds there the *net.UDPAddr of its first datagram.
type senderKey struct{}

// ListenQUIC opens the socket. Every later UseIDs must keep the length of ids.
func ListenQUIC(o Options, ids quic.ConnectionIDGenerator) (*QUIC, error) {
	socket, err := openShared(&o)
	if err != nil {
		return nil, o.explain("udp", err)
	}
	l := &QUIC{socket: socket}
	l.init(o.Address, o.Log)
	l.UseIDs(ids)
	socket.unwrap = func(datagram []byte, from *net.UDPAddr) []byte { return l.current.Load().unwrap(datagram, from) }
	// No stateless resets: during an upgrade they would end the other process's connections.
	l.transport = &quic.Transport{
		Conn: socket, ConnectionIDGenerator: &l.ids,
		VerifySourceAddress: func(net.Addr) bool { return l.handshakes.Load() >= unprovenHandshakes },
		ConnContext: func(ctx context.Context, client *quic.ClientInfo) (context.Context, error) {
			return context.WithValue(context.WithValue(ctx, senderKey{}, client.RemoteAddr), eraKey{}, l.current.Load()), nil
		},
	}
	return l, nil
}

// UseIDs changes how connection IDs are made from now on.
func (l *QUIC) UseIDs(ids quic.ConnectionIDGenerator) { l.ids.Store(&ids) }

// IDLength is the length of this listener's connection IDs.
func (l *QUIC) IDLength() int { return l.ids.ConnectionIDLen() }

// Serve implements Listener.
func (l *QUIC) Serve(settings *Settings, service Service) {
	if !l.update(settings, service) {
		return
	}
	secure := &tls.Config{GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		c := hello.Context().Value(eraKey{}).(*era).TLS.Clone()
		c.NextProtos, c.GetConfigForClient = []string{http3.NextProtoH3}, nil
		return c, nil
	}}
	var err error
	// An early listener shows connections before their handshake ends. It takes no 0-RTT data.
	l.listener, err = l.transport.ListenEarly(secure, &quic.Config{GetConfigForClient: func(*quic.ClientInfo) (*quic.Config, error) {
		e := l.current.Load()
		return &quic.Config{
			HandshakeIdleTimeout: e.Timeouts.Header / 2, MaxIncomingStreams: int64(e.Limits.Streams),
			InitialStreamReceiveWindow: streamWindow, MaxStreamReceiveWindow: streamWindow, MaxConnectionReceiveWindow: connectionWindow,
			InitialPacketSize: firstDatagramSize,
			KeepAlivePeriod:   10 * time.Second, // quiet streams live on; http3 closes connections that have none
		}, nil
	}})
	if err != nil {
		l.log.Error("cannot serve HTTP/3", zap.Error(err))
		return
	}
	go l.accept()
}

// File implements Listener.
func (l *QUIC) File() (*os.File, error) { return duplicate(l.socket, "udp "+l.address.String()) }

// Stop implements Listener.
func (l *QUIC) Stop(handover bool) {
	if handover {
		if err := l.socket.yield(); err != nil {
			l.log.Warn("some HTTP/3 connections will not survive the upgrade", zap.Error(err))
		}
	} else if l.listener != nil {
		l.listener.Close()
	}
	l.running.Go(l.socket.awaitNoClients)
	l.windDown(func() {
		l.transport.Close()
		l.socket.Close()
	})
}

func (l *QUIC) accept() {
	for {
		conn, err := l.listener.Accept(context.Background())
		if err != nil {
			return
		}
		release := l.socket.keep(addressOf(conn.LocalAddr()), addressOf(conn.RemoteAddr()))
		go func() {
			defer release()
			l.serve(conn)
		}()
	}
}

func (l *QUIC) serve(conn *quic.Conn) {
	defer l.survive()
	hangUp := func() { _ = conn.CloseWithError(quic.ApplicationErrorCode(http3.ErrCodeNoError), "") }
	defer hangUp()
	e := conn.Context().Value(eraKey{}).(*era)
	service := e.service()
	if !service.Open() {
		return
	}
	defer service.Closed()
	defer context.AfterFunc(l.aborted, hangUp)()
	if !l.awaitHandshake(conn) {
		service.Failed(badHandshake)
		return
	}
	// The proven address stands, wherever the client claims to move.
	sender := conn.Context().Value(senderKey{}).(*net.UDPAddr)
	peer := &httpmsg.Peer{
		Remote: addressOf(sender), Local: addressOf(conn.LocalAddr()), ListenPort: l.address.Port(),
		TLS: new(conn.ConnectionState().TLS),
	}
	if p, proxied := annotation(sender); p != (path{}) {
		peer.Remote, peer.Local = p.remote, p.local
	} else if !proxied && httpmsg.Within(e.ProxyFrom, peer.Remote.Addr()) {
		service.Failed(badProxyHeader) // the datagram was read just before a reload
		return
	}
	if !service.Admits(peer.Remote.Addr()) {
		return
	}
	server := &http3.Server{
		Handler: streamHandler{e, peer}, MaxHeaderBytes: e.Limits.HeaderSize, ReadHeaderTimeout: e.Timeouts.Header, IdleTimeout: e.Idle,
	}
	defer context.AfterFunc(e.over, func() {
		time.Sleep(grace)
		_ = server.Shutdown(conn.Context())
	})()
	_ = server.ServeQUICConn(conn) // how a client leaves is its own affair
}

func (l *QUIC) awaitHandshake(conn *quic.Conn) bool {
	l.handshakes.Add(1)
	defer l.handshakes.Add(-1)
	select {
	case <-conn.HandshakeComplete():
		return true
	case <-conn.Context().Done():
		return false
	}
}
