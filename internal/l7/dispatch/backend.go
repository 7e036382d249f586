package dispatch

import (
	"cmp"
	"crypto/tls"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/l7/breaker"
	"example.com/fwd/internal/l7/httpstats"
	"example.com/fwd/internal/l7/upstream"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/wire/httpmsg"
)

// backend is one member of a pool.
type backend struct {
	id      uint32
	load    *balance.Load
	pending *breaker.Breaker
	member  atomic.Pointer[pool.Member]

	results              resultCounts
	traffic              httpstats.Traffic
	failures             failureStats
	bytesIn, bytesOut    atomic.Uint64
	connected, unreached atomic.Uint64 // attempts of streams

	mu        sync.Mutex // guards the fields below, and each connPool's draining
	settings  *Settings
	connPools []*connPool
	streams   map[*Attempt]struct{}
	removed   bool
}

// connPool holds the connections to one port of a backend. A backend with no port
// of its own is reached on each service's port, and so may have several.
type connPool struct {
	*upstream.ConnPool
	address  netip.AddrPort
	draining bool // it is given no new requests
}

func (b *backend) update(m *pool.Member, settings *Settings, reconnect bool) {
	previous := b.member.Swap(m)
	b.mu.Lock()
	defer b.mu.Unlock()
	b.settings = settings
	changed := previous != nil && previous.State != m.State
	if reconnect || changed && m.State != pool.Serving {
		b.drainConnsLocked()
	}
	if changed && m.State == pool.Ended {
		for _, conns := range b.connPools {
			conns.Abort()
		}
		for a := range b.streams {
			a.ctx.Cancel(backendEnded)
		}
	}
}

func (b *backend) remove() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.removed = true
	b.drainConnsLocked()
}

func (b *backend) drainConnsLocked() {
	for _, conns := range b.connPools {
		conns.draining = true
		conns.Drain()
	}
}

func (b *backend) address(servicePort uint16) netip.AddrPort {
	m := b.member.Load()
	return netip.AddrPortFrom(m.Addr, cmp.Or(m.Port, servicePort))
}

// withServerName returns the pool's TLS configuration for this backend. It passes nil on.
func (b *backend) withServerName(ofPool *tls.Config) *tls.Config {
	own := ofPool.Clone()
	if own != nil {
		own.ServerName = cmp.Or(own.ServerName, httpmsg.ServerName(b.member.Load().Name))
	}
	return own
}

func (b *backend) connPoolFor(servicePort uint16) *connPool {
	address := b.address(servicePort)
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, conns := range b.connPools {
		if conns.address == address && !conns.draining {
			return conns
		}
	}
	options := upstream.Options{Upstream: b.settings.Upstream, Address: address, TLS: b.withServerName(b.settings.tls), Pending: b.pending}
	conns := &connPool{ConnPool: upstream.NewConnPool(options), address: address}
	b.connPools = append(b.connPools, conns)
	if b.removed {
		b.drainConnsLocked()
	}
	return conns
}

func (b *backend) sweep(now time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if m := b.member.Load(); m.State != pool.Serving && b.load.Active.Load() == 0 {
		b.drainConnsLocked() // those that its persistent clients have opened since it stopped serving
	}
	b.connPools = slices.DeleteFunc(b.connPools, func(conns *connPool) bool {
		conns.Sweep(now)
		return conns.draining && conns.Connections() == 0
	})
}

func (b *backend) fillStatus(status *admin.Backend, settings *Settings) {
	status.BytesIn += b.bytesIn.Load()
	status.BytesOut += b.bytesOut.Load()
	requests := &admin.HTTPBackend{HTTPTraffic: b.traffic.Status()}
	b.failures.fillStatus(requests)
	if settings.tcp != nil {
		status.Handshakes = cmp.Or(status.Handshakes, new(admin.Handshakes))
		status.Handshakes.Completed += b.connected.Load()
		status.Handshakes.Failed += b.unreached.Load()
		status.FlowsTotal += b.connected.Load()
	}
	if !settings.forHTTP {
		if requests.Failing {
			status.Problem = "connections fail, the last with: " + requests.LastFailure.Reason
		}
		return
	}
	status.HTTP = requests
	status.HTTP.Failures -= min(b.unreached.Load(), status.HTTP.Failures) // Handshakes has those
	status.FlowsTotal += status.HTTP.Requests
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, conns := range b.connPools {
		status.HTTP.Connections += conns.Connections()
	}
}
