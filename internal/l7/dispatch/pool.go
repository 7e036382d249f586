// Package dispatch sends a request or a stream to a pool. It picks the backend, keeps sessions
// sticky, retries, hedges, enforces timeouts and circuit breakers, and detects
// outliers for package pool to eject. Start reading at Do in job.go, or Connect in stream.go.
package dispatch

import (
	"cmp"
	"crypto/tls"
	"fmt"
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l7/breaker"
	"example.com/fwd/internal/l7/upstream"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/pool"
)

var processStart = time.Now()

// uptime is the package's clock. It is monotonic and never negative.
func uptime() time.Duration { return time.Since(processStart) }

// Ejector takes a backend out of service, if enough others are left.
type Ejector func(member *pool.Member, reason string)

// Pool dispatches requests to one pool's backends. It outlives reloads.
type Pool struct {
	eject Ejector
	state atomic.Pointer[poolState]

	logins sync.Map // the *backend of each *httpmsg.ConnInfo that has sent NTLM or Negotiate

	budget                    retryBudget
	latency                   latencyTracker
	active, pending, retrying breaker.Breaker
	streams                   atomic.Int64 // open attempts

	retries, hedges, hedgesWon, overBudget, spilled atomic.Uint64
	copies                                          mirrorCounters

	mu               sync.Mutex // serialises Update and Tick, and guards lastOutlierCheck
	lastOutlierCheck time.Time
}

// Settings are a pool's configuration, ready for use.
type Settings struct {
	*config.HTTPPool // empty unless forHTTP
	forHTTP          bool
	tcp              *config.TCPPool // nil: no service of mode tcp uses the pool
	bySource         bool            // a client's address decides on its backend
	name             string
	passive          *config.Passive
	tls, streamTLS   *tls.Config
	mirror           Target
	latest           atomic.Pointer[poolState] // the pool's last state under these settings
}

// Target is a pool as the routes of one configuration know it. A reload changes pools and
// routes one after the other, and no request may be routed by the one and sent by the other.
type Target struct {
	pool     *Pool
	settings *Settings
}

// Under returns the target for settings that the pool has been updated with.
func (p *Pool) Under(settings *Settings) Target { return Target{p, settings} }

func (t Target) state() *poolState { return t.settings.latest.Load() }

// NewSettings prepares the settings of a pool, which must be Proxied.
func NewSettings(p *config.Pool) (s *Settings, err error) {
	s = &Settings{
		HTTPPool: cmp.Or(p.HTTP, new(config.HTTPPool)), forHTTP: p.HTTP != nil, tcp: p.TCP,
		name: p.Name, passive: p.Passive, bySource: p.Policy == balance.PolicySourceHash || p.Persistence != nil,
	}
	if s.Upstream.TLS != nil {
		s.tls, err = upstream.TLSConfig(s.Upstream.TLS)
	}
	if err == nil && p.TCP != nil && p.TCP.TLS != nil {
		s.streamTLS, err = upstream.TLSConfig(p.TCP.TLS)
	}
	if err != nil {
		return nil, fmt.Errorf("pool %s: %w", p.Name, err)
	}
	return s, nil
}

// poolState is an immutable view of a pool. A request keeps the one it started with.
type poolState struct {
	*Settings
	picker   *balance.Picker
	backends map[uint32]*backend
	targets  map[string]stickyTarget // by sticky token, under every secret
	tokens   map[uint32]string       // each backend's sticky token under the first secret
}

// NewPool returns a pool that must have an Update before its first request.
func NewPool(eject Ejector) *Pool {
	p := &Pool{eject: eject, lastOutlierCheck: time.Now()}
	p.state.Store(&poolState{})
	return p
}

// Update replaces the pool's settings and backends. members lists all of them, and
// picker chooses among those that are serving.
func (p *Pool) Update(settings *Settings, picker *balance.Picker, members []*pool.Member) {
	p.mu.Lock()
	defer p.mu.Unlock()
	previous := p.state.Load()
	next := &poolState{Settings: settings, picker: picker, backends: make(map[uint32]*backend, len(members))}
	reconnect := previous.Settings != nil && previous.Settings != settings && !reflect.DeepEqual(previous.Upstream, settings.Upstream)
	for _, m := range members {
		b := previous.backends[m.ID]
		if b == nil || b.load != m.Load {
			b = &backend{id: m.ID, load: m.Load, pending: &p.pending}
		}
		b.update(m, settings, reconnect)
		next.backends[m.ID] = b
	}
	if previous.Settings == settings && previous.picker == picker {
		next.targets, next.tokens = previous.targets, previous.tokens
	} else if settings.Sticky != nil && settings.Sticky.Secrets != nil {
		next.indexStickyTokens()
	}
	p.state.Store(next)
	settings.latest.Store(next)
	for id, b := range previous.backends {
		if next.backends[id] != b {
			b.remove()
		}
	}
}

// UpdateRemoved is Update for a pool that no service uses any more. Its backends
// drain, but a request that was routed a moment ago can still pick one.
func (p *Pool) UpdateRemoved(members []*pool.Member) {
	s := p.state.Load()
	for _, m := range members {
		if b := s.backends[m.ID]; b != nil && b.load == m.Load {
			b.update(m, s.Settings, false)
		}
	}
}

// Tick closes expired idle connections, and ejects success-rate outliers once each interval.
func (p *Pool) Tick(now time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	s := p.state.Load()
	for _, b := range s.backends {
		b.sweep(now)
	}
	if s.SuccessRate == nil || now.Sub(p.lastOutlierCheck) < s.SuccessRate.Interval {
		return
	}
	p.lastOutlierCheck = now
	outliers, threshold := findOutliers(s.backends, s.SuccessRate)
	for _, o := range outliers {
		p.eject(o.member.Load(), fmt.Sprintf("%.1f%% of its requests succeeded, and its peers set the bar at %.1f%%", 100*o.rate, 100*threshold))
	}
}

// Busy reports whether any request or stream is under way.
func (p *Pool) Busy() bool { return p.active.Count() > 0 || p.streams.Load() > 0 }

// Close closes each connection once it is idle.
func (p *Pool) Close() {
	for _, b := range p.state.Load().backends {
		b.remove()
	}
}

// FillStatus adds the counters of the pool and its backends to status.
func (p *Pool) FillStatus(status *admin.Pool) {
	s := p.state.Load()
	byAddress := map[string]*backend{}
	for _, b := range s.backends {
		byAddress[b.member.Load().Address] = b
	}
	for i := range status.Backends {
		if b := byAddress[status.Backends[i].Address]; b != nil {
			b.fillStatus(&status.Backends[i], s.Settings)
		}
	}
	if !s.forHTTP {
		return
	}
	status.HTTP = &admin.HTTPPool{
		Active: p.active.Count(), Pending: p.pending.Count(), Retries: p.retries.Load(),
		Hedges: p.hedges.Load(), HedgesWon: p.hedgesWon.Load(), OverBudget: p.overBudget.Load(),
		Sticky: s.Sticky.String(), Spilled: p.spilled.Load(),
		MirrorAnswered: p.copies.answered.Load(), MirrorFailed: p.copies.failed.Load(), MirrorSkipped: p.copies.skipped.Load(),
	}
	if s.Mirror != nil {
		status.HTTP.Mirror, status.HTTP.MirrorPercent = s.Mirror.Pool, s.Mirror.Share
	}
	if s.Sticky != nil {
		status.HTTP.MaxLoadPercent = s.Sticky.MaxLoad
	}
}
