package dispatch

import (
	"cmp"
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

	results           resultCounts
	traffic           httpstats.Traffic
	failures          failureStats
	bytesIn, bytesOut atomic.Uint64

	mu        sync.Mutex // guards the fields below, and each connPool's draining
	settings  *Settings
	connPools []*connPool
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

func (b *backend) connPoolFor(servicePort uint16) *connPool {
	m := b.member.Load()
	address := netip.AddrPortFrom(m.Addr, cmp.Or(m.Port, servicePort))
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, conns := range b.connPools {
		if conns.address == address && !conns.draining {
			return conns
		}
	}
	options := upstream.Options{Upstream: b.settings.Upstream, Address: address, Pending: b.pending}
	if b.settings.tls != nil {
		options.TLS = b.settings.tls.Clone()
		options.TLS.ServerName = cmp.Or(options.TLS.ServerName, httpmsg.ServerName(m.Name))
	}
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

func (b *backend) fillStatus(status *admin.Backend) {
	status.HTTP = &admin.HTTPBackend{HTTPTraffic: b.traffic.Status()}
	b.failures.fillStatus(status.HTTP)
	status.BytesIn += b.bytesIn.Load()
	status.BytesOut += b.bytesOut.Load()
	status.FlowsTotal += status.HTTP.Requests
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, conns := range b.connPools {
		status.HTTP.Connections += conns.Connections()
	}
}
