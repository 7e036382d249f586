package dispatch

import (
	"cmp"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/l7/breaker"
	"example.com/fwd/internal/l7/httpstats"
	"example.com/fwd/internal/l7/upstream"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/pool"
)

// backend is one member of a pool.
type backend struct {
	id      uint32
	load    *balance.Load
	pending *breaker.Breaker
	member  atomic.Pointer[pool.Member]

	record   Record
	traffic  httpstats.Traffic
	failures atomic.Uint64

	mu       sync.Mutex
	settings *Settings
	links    []*link
	retired  bool
}

// link is the connections to one port: a backend without its own takes each service's.
type link struct {
	*upstream.Backend
	address netip.AddrPort
	former  bool // it only finishes what it has
}

// address is as the pool's status gives it.
func (b *backend) address() string {
	m := b.member.Load()
	if m.Port == 0 {
		return m.Addr.String()
	}
	return netip.AddrPortFrom(m.Addr, m.Port).String()
}

func (b *backend) follow(m *pool.Member, settings *Settings, reconnect bool) {
	last := b.member.Swap(m)
	b.mu.Lock()
	defer b.mu.Unlock()
	b.settings = settings
	changed := last != nil && last.Fate != m.Fate
	if reconnect || changed && m.Fate != pool.Serving {
		b.retireLinks()
	}
	if changed && m.Fate == pool.Ended {
		for _, l := range b.links {
			l.Abort()
		}
	}
}

func (b *backend) retire() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.retired = true
	b.retireLinks()
}

func (b *backend) retireLinks() {
	for _, l := range b.links {
		l.former = true
		l.Retire()
	}
}

func (b *backend) linkFor(servicePort uint16) *link {
	m := b.member.Load()
	address := netip.AddrPortFrom(m.Addr, cmp.Or(m.Port, servicePort))
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, l := range b.links {
		if l.address == address && !l.former {
			return l
		}
	}
	options := upstream.Options{Upstream: b.settings.Upstream, Address: address, Pending: b.pending}
	if b.settings.tls != nil {
		options.TLS = b.settings.tls.Clone()
		options.TLS.ServerName = cmp.Or(options.TLS.ServerName, hostOf(m.Name))
	}
	l := &link{Backend: upstream.New(options), address: address}
	if b.links = append(b.links, l); b.retired {
		b.retireLinks()
	}
	return l
}

// hostOf takes the port off a backend's name in the file.
func hostOf(name string) string {
	if host, _, err := net.SplitHostPort(name); err == nil {
		return host
	}
	return strings.Trim(name, "[]")
}

func (b *backend) sweep(now time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.links = slices.DeleteFunc(b.links, func(l *link) bool {
		l.Sweep(now)
		return l.former && l.Connections() == 0
	})
}

func (b *backend) describe(status *admin.Backend) {
	status.HTTP = &admin.HTTPBackend{HTTPTraffic: b.traffic.Status(), Failures: b.failures.Load()}
	status.FlowsTotal += status.HTTP.Requests
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, l := range b.links {
		status.HTTP.Connections += l.Connections()
	}
}
