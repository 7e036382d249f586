package proxy

import (
	"context"
	"math/rand/v2"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/pires/go-proxyproto"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l7/dispatch"
	"example.com/fwd/internal/l7/rawtcp"
	"example.com/fwd/internal/sys/panics"
	"example.com/fwd/internal/wire/httpmsg"
)

// stream is the state of one connection of mode tcp, from its handshakes to its access log entry.
type stream struct {
	passage
	serverName string
}

// ServeStream implements listener.Service.
func (s *Service) ServeStream(ctx context.Context, conn *httpmsg.ConnInfo, serverName string, client *rawtcp.Stream, release func()) bool {
	s.Counters.active.Add(1)
	c := &stream{passage{service: s, conn: conn, start: time.Now(), origin: httpmsg.Origin{Client: conn.Remote.Addr()}}, strings.ToLower(serverName)}
	var attempt *dispatch.Attempt
	if err := panics.Catch(func() { attempt, c.fault = c.connect(ctx) }); err != nil {
		c.fault = dispatch.Panicked(err)
	}
	if c.fault != nil {
		if c.fault.Status >= http.StatusInternalServerError {
			s.Counters.unconnected.Add(1)
			s.RouteStats.countResponse(c.route, c.fault.Status)
		}
		c.finish()
		return false
	}
	s.Counters.connected.Add(1)
	s.Counters.hiddenFailures.Add(uint64(c.job.HiddenFailures))
	s.RouteStats.countResponse(c.route, http.StatusOK)
	// Only idle_timeout ends a stream whose peer does not read. This also lifts the five seconds
	// that crypto/tls allows a closure alert, which may wait behind much data.
	client.Socket.WriteTimeout, attempt.Stream.Socket.WriteTimeout = config.MaxTimeout, config.MaxTimeout
	client.Socket.ExpectData()
	attempt.Stream.Socket.ExpectData()
	(&relay{passage: &c.passage, owner: c, attempt: attempt, client: client, backend: attempt.Stream, release: release}).start()
	return true
}

func (c *stream) connect(ctx context.Context) (*dispatch.Attempt, *dispatch.Fault) {
	s := c.service
	if !c.allowed() { // the rules may have changed during the handshakes
		return nil, denied
	}
	c.route = findRoute(s.Routes, &matchInput{host: c.serverName, client: c.origin.Client})
	if c.route == nil {
		return nil, noRoute
	}
	c.pool = pickByWeight(c.route.Pools, rand.Uint64())
	var preface []byte
	if s.SendsProxyHeader {
		var err error
		preface, err = proxyproto.HeaderProxyFromAddrs(2, net.TCPAddrFromAddrPort(c.conn.Remote), net.TCPAddrFromAddrPort(c.conn.Local)).Format()
		if err != nil {
			return nil, dispatch.Malformed(httpmsg.BadRequest(err.Error()))
		}
	}
	c.job = dispatch.Job{Conn: c.conn, Client: c.origin.Client, Timeouts: config.HTTPTimeouts{Stream: s.IdleTimeout}}
	return s.Pools[c.pool].Connect(ctx, &c.job, preface)
}

func (c *stream) allowed() bool { return c.service.Access.Allows(c.origin.Client) }

func (c *stream) finish() {
	if e := c.end(); e != nil {
		e.Proto, e.Host = string(config.TCP), truncate(c.serverName)
		c.service.Log.Write(e)
	}
}
