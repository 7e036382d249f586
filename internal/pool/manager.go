package pool

import (
	"cmp"
	"context"
	"sync"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/policy/orders"
	"example.com/fwd/internal/pool/lookup"
	"example.com/fwd/internal/sys/concurrent"
)

// maxMembers is the number of member IDs.
const maxMembers = 1 << 18

// pollInterval is how often the workers' counters are read.
const pollInterval = 200 * time.Millisecond

// Options are what a Manager needs from its process.
type Options struct {
	// Orders holds the drains. If it is nil, the manager has a store of its own.
	Orders *orders.Store
	Log    *zap.Logger
	// PathProbe is a health.Probe that goes through the forwarding path, to a member of an
	// adopted view. It runs checks of type path. With a nil check, it confirms a failure
	// that passive detection suspects. It is called from many goroutines, and the member
	// may be gone once ctx has ended.
	PathProbe func(ctx context.Context, member uint32, check *config.Health) error

	resolver *lookup.Resolver // nil: the host's name servers
}

// Manager holds every pool. The control goroutine drives it. Health checks, DNS lookups
// and timers run on other goroutines, where they only store their results and signal
// Changed.
type Manager struct {
	options  Options
	log      *zap.Logger
	ctx      context.Context
	cancel   context.CancelFunc
	changed  chan struct{}
	resolved chan struct{}

	// mu guards the fields below, and every pool and member.
	mu      sync.Mutex
	applied bool             // Apply has been called
	frozen  bool             // see FreezeMembers
	pools   map[string]*pool // configured pools, and removed ones that still have members
	dirty   []*pool          // to be evaluated for the next view
	ids     idSpace
	view    *View
	adopted uint64 // the generation of the latest view that all workers use

	pendingPathChecks []*member           // their path checks start once the workers know them
	nextFirstCheck    time.Time           // when the next first check may start
	postponed         concurrent.Sequence // builds tables beside the control goroutine
	suspects          suspects
	names             nameTable
	drains            drains          // and holds
	recalled          map[Ref]Finding // what an earlier process found, until the member appears
	events            eventLog
	peerVotes         map[uint64]voteCount // by member.voteKey
	idle              bool                 // see PeerVotes
	lingering
}

// New returns a manager without pools.
func New(options Options) *Manager {
	options.Orders = cmp.Or(options.Orders, orders.New())
	options.Log = cmp.Or(options.Log, zap.NewNop())
	options.resolver = cmp.Or(options.resolver, lookup.New())
	m := &Manager{
		options:   options,
		log:       options.Log,
		changed:   make(chan struct{}, 1),
		resolved:  make(chan struct{}),
		pools:     map[string]*pool{},
		ids:       idSpace{limit: maxMembers},
		view:      &View{Pools: map[string]*Pickers{}},
		names:     nameTable{byQuery: map[lookup.Query]*dnsName{}},
		events:    eventLog{log: options.Log},
		lingering: lingering{usage: map[int]lingererUsage{}},
	}
	m.ctx, m.cancel = context.WithCancel(context.Background())
	go m.pollUntilClosed()
	return m
}

// Close stops all checks, lookups and timers.
func (m *Manager) Close() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.cancel()
	for _, p := range m.pools {
		m.setTimerLocked(p, time.Time{})
		for _, mem := range p.members {
			mem.stopChecks()
		}
	}
}

// Changed signals that View may return something new. Signals coalesce.
func (m *Manager) Changed() <-chan struct{} { return m.changed }

// Resolved is closed once every DNS name of the first Apply has been looked up, with or
// without success.
func (m *Manager) Resolved() <-chan struct{} { return m.resolved }

// withLock runs change under the lock, or does nothing if m is closed.
func (m *Manager) withLock(change func(now time.Time)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.ctx.Err() == nil {
		change(time.Now())
	}
}

// markDirtyLocked schedules p for evaluation at the next View. Evaluation is deferred so
// that thousands of backends failing together cost only one.
func (m *Manager) markDirtyLocked(p *pool) {
	if !p.dirty {
		p.dirty = true
		m.dirty = append(m.dirty, p)
	}
	concurrent.Notify(m.changed)
}

// refreshLocked evaluates a dirty pool ahead of the next View.
func (m *Manager) refreshLocked(p *pool) {
	if p.dirty {
		m.evaluateLocked(p, time.Now())
	}
}

// setTimerLocked arranges for p to be marked dirty at the given time, replacing any
// earlier timer. The zero time only cancels it.
func (m *Manager) setTimerLocked(p *pool, at time.Time) {
	if p.timer != nil {
		p.timer.Stop()
		p.timer = nil
	}
	if !at.IsZero() {
		p.timer = time.AfterFunc(time.Until(at), func() {
			m.withLock(func(time.Time) { m.markDirtyLocked(p) })
		})
	}
}

func (m *Manager) pollUntilClosed() {
	for concurrent.Sleep(m.ctx, pollInterval, nil) {
		m.withLock(m.pollLocked)
	}
}

func (m *Manager) pollLocked(now time.Time) {
	for _, p := range m.pools {
		p.compareRangePorts()
		m.findSuspectsLocked(p, now)
		m.reapLocked(p, now)
	}
	m.confirmSuspectsLocked()
	m.events.summarize(now)
}
