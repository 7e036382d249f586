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
	resets     resetter
	handshakes atomic.Int64
}

// handshake is in a connection's context from its first datagram on.
type handshake struct {
	gen *generation
	// end must be called before the connection closes, or else the handshake counts as failed.
	end func()
}

type handshakeKey struct{}

// ListenQUIC opens the socket. Any later IDs must be of the same length as ids.
func ListenQUIC(o Options, ids *ConnectionIDs) (*QUIC, error) {
	socket, err := openUDP(&o)
	if err != nil {
		return nil, o.listenError("udp", err)
	}
	l := &QUIC{socket: socket}
	l.init(o.Address, o.Log)
	l.SetIDs(ids)
	l.resets = resetter{QUIC: l, key: o.ResetKey, alone: o.Alone, underWay: make(chan struct{}, maxResetsUnderWay)}
	l.transport = &quic.Transport{
		Conn: socket, ConnectionIDGenerator: &l.ids, ConnContext: l.beginHandshake,
		VerifySourceAddress: func(net.Addr) bool { return l.handshakes.Load() >= maxUnvalidatedHandshakes },
	}
	if o.ResetKey != nil {
		l.transport.StatelessResetKey, l.transport.Tracer = (*quic.StatelessResetKey)(o.ResetKey), &l.resets
	}
	socket.stripHeader = func(datagram []byte, from *net.UDPAddr) (rest []byte) {
		// The transport has copied the key for its tokens. Only this goroutine looks at it
		// again, and without it leaves the sending to the resetter.
		l.transport.StatelessResetKey = nil
		panics.Contain(func() { rest = l.current.Load().stripProxyHeader(datagram, from) })
		return rest
	}
	return l, nil
}

// beginHandshake sees every connection, also those that fail too early to be accepted.
func (l *QUIC) beginHandshake(ctx context.Context, client *quic.ClientInfo) (context.Context, error) {
	gen := l.current.Load()
	l.handshakes.Add(1)
	// On a wildcard socket, the exact local address is known only from accept on.
	release := l.socket.track(func() addrPair { return addrPair{l.address, addressOf(client.RemoteAddr)} })
	end := func() {
		l.handshakes.Add(-1)
		release()
	}
	stop := context.AfterFunc(ctx, func() {
		gen.service().CountFault(badHandshake)
		end()
	})
	return context.WithValue(ctx, handshakeKey{}, &handshake{gen, func() {
		if stopped := stop(); stopped {
			end()
		}
	}}), nil
}

// SetIDs changes how connection IDs are made from now on.
func (l *QUIC) SetIDs(ids *ConnectionIDs) { l.ids.Store(ids) }

// ResetKey is that of the listener's options.
func (l *QUIC) ResetKey() []byte { return l.resets.key }

// IDLength is the length of this listener's connection IDs.
func (l *QUIC) IDLength() int { return l.ids.ConnectionIDLen() }

// Serve implements Listener.
func (l *QUIC) Serve(settings *Settings, service Service) {
	if !l.update(settings, service) {
		return
	}
	tlsConfig := &tls.Config{GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		c := hello.Context().Value(handshakeKey{}).(*handshake).gen.TLS.Clone()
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
		release := l.socket.track(func() addrPair { return addrPair{addressOf(conn.LocalAddr()), addressOf(conn.RemoteAddr())} })
		go func() {
			defer release()
			panics.Contain(func() { l.serve(conn) })
		}()
	}
}

func (l *QUIC) serve(conn *quic.Conn) {
	closeConn := func() { _ = conn.CloseWithError(quic.ApplicationErrorCode(http3.ErrCodeNoError), "") }
	defer closeConn()
	begun := conn.Context().Value(handshakeKey{}).(*handshake)
	gen, service := begun.gen, begun.gen.service()
	if !service.AcquireConn() {
		begun.end() // it has been counted
		return
	}
	defer service.ReleaseConn()
	defer context.AfterFunc(l.aborted, panics.Contained(closeConn))()
	select {
	case <-conn.HandshakeComplete():
	case <-conn.Context().Done():
		return
	}
	begun.end()
	addresses, hadHeader := originalAddrs(conn.LocalAddr(), conn.RemoteAddr())
	if !hadHeader && httpmsg.InNetworks(gen.ProxyFrom, addresses.remote.Addr()) {
		service.CountFault(badProxyHeader) // the datagram was read just before a reload
		return
	}
	peer := &quicPeer{conn: conn, gen: gen}
	if _, admitted := peer.current(); !admitted {
		return
	}
	info := &httpmsg.ConnInfo{
		Remote: addresses.remote, Local: addresses.local, ListenPort: l.address.Port(), TLS: new(conn.ConnectionState().TLS), Migrated: peer.current,
	}
	defer info.End()
	server := &http3.Server{
		Handler: newStreamHandler(gen, info), MaxHeaderBytes: gen.Limits.HeaderSize, ReadHeaderTimeout: gen.Timeouts.Header, IdleTimeout: gen.IdleTimeout,
	}
	defer context.AfterFunc(gen.draining, func() {
		time.Sleep(drainGrace)
		panics.Contain(func() { _ = server.Shutdown(conn.Context()) })
	})()
	_ = server.ServeQUICConn(conn) // the error only says how the client disconnected
}
