package l7

import (
	"context"
	"maps"
	"net/netip"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l7/certs"
	"example.com/fwd/internal/l7/dispatch"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/sys/concurrent"
	"example.com/fwd/internal/sys/panics"
)

// maintenanceInterval is how often idle connections, success rates and certificate files are checked.
const maintenanceInterval = 500 * time.Millisecond

// Options are what the tier needs from its process.
type Options struct {
	Log   *zap.Logger
	Eject dispatch.Ejector
	// Policy returns the access rules and blocks. Apply puts them into effect.
	Policy func() *acl.Policy
	// Inherit returns the socket of that name from a predecessor's Sockets, or nil.
	Inherit func(name string) *os.File
	// Alone reports whether no predecessor or successor can have connections. It must not wait.
	Alone func() bool
	// AwaitPredecessor returns once no other process reads the inherited sockets.
	AwaitPredecessor func()
}

// Tier runs all the proxy services of a process. The control loop drives it with
// Commit and Apply. Prepare runs beside the loop.
type Tier struct {
	options     Options
	stop        context.CancelFunc
	weaknesses  atomic.Pointer[map[string][]admin.Reason] // by service
	challenges  certs.Challenges
	resetSecret []byte // nil until HTTP/3 needs it; only Prepare and DryRun use it

	mu        sync.Mutex // guards the fields below
	prepared  *Change
	view      *pool.View
	policy    *acl.Policy
	services  map[string]*service
	pools     map[string]*dispatch.Pool
	settings  map[string]*dispatch.Settings // of the pools in use; the others only finish their requests
	listeners map[socketKey]*serviceListener
	stopping  []*serviceListener // no longer accepting, but may still have connections
	removed   []*service         // their logs are closed once stopping is empty
}

type socketKey struct {
	protocol config.Protocol
	address  netip.AddrPort
}

func (s socketKey) String() string { return string(s.protocol) + " " + s.address.String() }

// New returns a tier without services.
func New(options Options) *Tier {
	ctx, stop := context.WithCancel(context.Background())
	t := &Tier{options: options, stop: stop, pools: map[string]*dispatch.Pool{}}
	t.weaknesses.Store(new(map[string][]admin.Reason))
	go func() {
		for concurrent.Sleep(ctx, maintenanceInterval, nil) {
			panics.Contain(t.maintain)
		}
	}()
	return t
}

// Apply puts the committed change into effect, if there is one, and updates
// the pools from view, which must hold that configuration's pools.
func (t *Tier) Apply(view *pool.View) {
	t.mu.Lock()
	defer t.mu.Unlock()
	c, policy := t.prepared, t.options.Policy()
	if c == nil && view == t.view && policy == t.policy {
		return
	}
	t.prepared, t.view, t.policy = nil, view, policy
	if c != nil {
		t.commitPoolsLocked(c)
	}
	members := map[string][]*pool.Member{}
	for _, m := range view.Members {
		if m != nil && t.pools[m.Pool] != nil {
			members[m.Pool] = append(members[m.Pool], m)
		}
	}
	for name, p := range t.pools {
		if settings := t.settings[name]; settings == nil {
			p.UpdateRemoved(members[name])
		} else {
			p.Update(settings, view.Pools[name].Tunnel, members[name]) // this picker covers both address families
		}
	}
	if c != nil {
		t.commitServicesLocked(c, policy)
	}
	for _, l := range t.listeners {
		l.updatePolicy(policy, false)
	}
	for _, l := range t.stopping {
		l.updatePolicy(policy, true)
	}
}

func (t *Tier) maintain() {
	// Reading files may hang, so it is done without t.mu, which the control goroutine needs.
	for _, s := range t.sweep(time.Now()) {
		if s.certificates != nil {
			s.certificates.Reload()
		}
	}
}

// sweep frees the listeners, logs and pools that have finished draining, and
// returns the current services, whose map never changes.
func (t *Tier) sweep(now time.Time) map[string]*service {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.stopping = slices.DeleteFunc(t.stopping, func(l *serviceListener) bool { return concurrent.Poll(l.Done()) })
	if len(t.stopping) == 0 {
		for _, s := range t.removed {
			go s.log.Close()
		}
		t.removed = nil
	}
	for name, p := range t.pools {
		p.Tick(now)
		if t.settings[name] == nil && !p.Busy() {
			p.Close()
			delete(t.pools, name)
		}
	}
	t.noteWeaknessesLocked(now)
	return t.services
}

// FillStatus adds the proxy services to status, and request counters to its pools.
func (t *Tier) FillStatus(status *admin.Status) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, name := range slices.Sorted(maps.Keys(t.services)) {
		status.Services = append(status.Services, t.services[name].status())
	}
	for i := range status.Pools {
		if p := t.pools[status.Pools[i].Name]; p != nil {
			p.FillStatus(&status.Pools[i])
		}
	}
}

// Sockets returns the listeners' sockets, by name, for a successor's Options.Inherit.
// They stay open until the next change or Stop.
func (t *Tier) Sockets() map[string]syscall.Conn {
	t.mu.Lock()
	defer t.mu.Unlock()
	sockets := map[string]syscall.Conn{}
	for key, l := range t.listeners {
		sockets[key.String()] = l.Socket()
	}
	return sockets
}

// Stop stops accepting, and returns a channel that is closed when the last client
// has gone. handover says that a successor is serving on the tier's Sockets. Apply
// and FillStatus keep working, so that backend drains still end on time.
func (t *Tier) Stop(handover bool) <-chan struct{} {
	t.mu.Lock()
	defer t.mu.Unlock()
	for key, l := range t.listeners {
		l.Stop(handover)
		l.handedOver = key.address
		t.stopping = append(t.stopping, l)
	}
	t.listeners = nil
	t.manageACME(nil)
	done, stopping := make(chan struct{}), slices.Clone(t.stopping)
	go func() {
		for _, l := range stopping {
			<-l.Done()
		}
		close(done)
	}()
	return done
}

// Close waits up to timeout for open requests to finish, and then aborts the rest.
func (t *Tier) Close(timeout time.Duration) {
	done := t.Stop(false)
	concurrent.Await(done, timeout)
	t.stop()
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, l := range t.stopping {
		l.Abort()
	}
	<-done
	if t.prepared != nil {
		t.prepared.Discard()
	}
	for _, p := range t.pools {
		p.Close()
	}
	var closing sync.WaitGroup // each may wait for a blocked reader
	for _, s := range slices.AppendSeq(t.removed, maps.Values(t.services)) {
		closing.Go(s.log.Close)
	}
	closing.Wait()
	t.removed = nil
}
