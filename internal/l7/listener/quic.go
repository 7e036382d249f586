package listener

import (
	"context"
	"crypto/tls"
	"net"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
	"go.uber.org/zap"

	"example.com/fwd/internal/sys/panics"
	"example.com/fwd/internal/wire/httpmsg"
)

const (
	// Beyond this many unfinished handshakes, a client must validate its address with a Retry.
	maxUnvalidatedHandshakes = 256
	// firstDatagramSize fits every path that QUIC may use (RFC 9000, section 14).
	// quic-go's default does not fit an MTU of 1280, and a handshake never tries less.
	firstDatagramSize = 1200
)

// QUIC serves HTTP/3.
type QUIC struct {
	baseListener
	socket     *udpSocket
	transport  *quic.Transport
	listener   *quic.EarlyListener
	ids        swappableIDs
	handshakes atomic.Int64
}

// generationKey is the context key for the generation in which a connection's handshake began.
type generationKey struct{}

// senderKey is the context key for the *net.UDPAddr of a connection's first datagram.
type senderKey struct{}

// ListenQUIC opens the socket. Any later generator must make IDs of the same length as ids.
func ListenQUIC(o Options, ids quic.ConnectionIDGenerator) (*QUIC, error) {
	socket, err := openUDP(&o)
	if err != nil {
		return nil, o.listenError("udp", err)
	}
	l := &QUIC{socket: socket}
	l.init(o.Address, o.Log)
	l.SetIDGenerator(ids)
	socket.stripHeader = func(datagram []byte, from *net.UDPAddr) (rest []byte) {
		panics.Contain(func() { rest = l.current.Load().stripProxyHeader(datagram, from) })
		return rest
	}
	// Stateless resets stay off, because in an upgrade they would end the other process's connections.
	l.transport = &quic.Transport{
		Conn: socket, ConnectionIDGenerator: &l.ids,
		VerifySourceAddress: func(net.Addr) bool { return l.handshakes.Load() >= maxUnvalidatedHandshakes },
		ConnContext: func(ctx context.Context, client *quic.ClientInfo) (context.Context, error) {
			return context.WithValue(context.WithValue(ctx, senderKey{}, client.RemoteAddr), generationKey{}, l.current.Load()), nil
		},
	}
	return l, nil
}

// SetIDGenerator changes how connection IDs are made from now on.
func (l *QUIC) SetIDGenerator(ids quic.ConnectionIDGenerator) { l.ids.Store(&ids) }

// IDLength is the length of this listener's connection IDs.
func (l *QUIC) IDLength() int { return l.ids.ConnectionIDLen() }

// Serve implements Listener.
func (l *QUIC) Serve(settings *Settings, service Service) {
	if !l.update(settings, service) {
		return
	}
	tlsConfig := &tls.Config{GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		c := hello.Context().Value(generationKey{}).(*generation).TLS.Clone()
		c.NextProtos, c.GetConfigForClient = []string{http3.NextProtoH3}, nil
		return c, nil
	}}
	var err error
	// ListenEarly returns connections before their handshake ends. 0-RTT stays off.
	l.listener, err = l.transport.ListenEarly(tlsConfig, &quic.Config{GetConfigForClient: func(*quic.ClientInfo) (*quic.Config, error) {
		gen := l.current.Load()
		return &quic.Config{
			HandshakeIdleTimeout: gen.Timeouts.Header / 2, MaxIncomingStreams: int64(gen.Limits.Streams),
			InitialStreamReceiveWindow: streamWindow, MaxStreamReceiveWindow: streamWindow, MaxConnectionReceiveWindow: connectionWindow,
			InitialPacketSize: firstDatagramSize,
			KeepAlivePeriod:   10 * time.Second, // keeps idle streams alive; http3 closes a connection that has no streams
		}, nil
	}})
	if err != nil {
		l.failure.Store(err)
		l.log.Error("cannot serve HTTP/3", zap.Error(err))
		return
	}
	go l.accept()
}

// Socket implements Listener.
func (l *QUIC) Socket() syscall.Conn { return l.socket }

// Stop implements Listener.
func (l *QUIC) Stop(handover bool) {
	if handover {
		if err := l.socket.handOver(); err != nil {
			l.log.Warn("some HTTP/3 connections will not survive the upgrade", zap.Error(err))
		}
	}
	l.running.Go(func() {
		if !handover && l.listener != nil {
			l.listener.Close() // it waits for the handshakes under way
		}
		l.socket.awaitNoClients()
	})
	l.shutdown(func() {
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
		release := l.socket.track(addressOf(conn.LocalAddr()), addressOf(conn.RemoteAddr()))
		go func() {
			defer release()
			panics.Contain(func() { l.serve(conn) })
		}()
	}
}

func (l *QUIC) serve(conn *quic.Conn) {
	closeConn := func() { _ = conn.CloseWithError(quic.ApplicationErrorCode(http3.ErrCodeNoError), "") }
	defer closeConn()
	gen := conn.Context().Value(generationKey{}).(*generation)
	service := gen.service()
	if !service.AcquireConn() {
		return
	}
	defer service.ReleaseConn()
	defer context.AfterFunc(l.aborted, panics.Contained(closeConn))()
	if !l.awaitHandshake(conn) {
		service.CountFault(badHandshake)
		return
	}
	// Use the address that the handshake validated, even if the client migrates.
	sender := conn.Context().Value(senderKey{}).(*net.UDPAddr)
	info := &httpmsg.ConnInfo{
		Remote: addressOf(sender), Local: addressOf(conn.LocalAddr()), ListenPort: l.address.Port(),
		TLS: new(conn.ConnectionState().TLS),
	}
	defer info.End()
	if p, proxied := loadFromZone(sender); p != (addrPair{}) {
		info.Remote, info.Local = p.remote, p.local
	} else if !proxied && httpmsg.InNetworks(gen.ProxyFrom, info.Remote.Addr()) {
		service.CountFault(badProxyHeader) // the datagram was read just before a reload
		return
	}
	if !service.AdmitClient(info.Remote.Addr()) {
		return
	}
	server := &http3.Server{
		Handler: streamHandler{gen, info}, MaxHeaderBytes: gen.Limits.HeaderSize, ReadHeaderTimeout: gen.Timeouts.Header, IdleTimeout: gen.IdleTimeout,
	}
	defer context.AfterFunc(gen.draining, func() {
		time.Sleep(drainGrace)
		panics.Contain(func() { _ = server.Shutdown(conn.Context()) })
	})()
	_ = server.ServeQUICConn(conn) // the error only says how the client disconnected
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
