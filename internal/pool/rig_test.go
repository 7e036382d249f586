package pool

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/policy/orders"
	"example.com/fwd/internal/pool/health"
)

// Backends of the tests that run on synctest's clock. Their checks are of type
// path and end in rig.probe, so nothing is sent to them.
const a, b, c, d = "192.0.2.1", "192.0.2.2", "192.0.2.3", "192.0.2.4"

// condition is how a backend answers probes.
type condition int

const (
	answering condition = iota
	refusing
	silent
	unsent
)

// rig stands in for the control loop. It takes and adopts a view whenever the manager
// signals, and at no other time.
type rig struct {
	*Manager
	t    *testing.T
	logs *observer.ObservedLogs

	mu         sync.Mutex
	latest     *View
	conditions map[string]condition
	probes     map[string]int
}

func newRig(t *testing.T, options Options) *rig {
	t.Helper()
	core, logs := observer.New(zap.InfoLevel)
	r := &rig{t: t, logs: logs, conditions: map[string]condition{}, probes: map[string]int{}}
	options.Log, options.PathProbe = zap.New(core), r.probe
	r.Manager = New(options)
	r.latest = r.View()
	t.Cleanup(r.Close)
	return r
}

func (r *rig) controlLoop() {
	for {
		select {
		case <-r.ctx.Done():
			return
		case <-r.Changed():
			r.adopt()
		}
	}
}

func (r *rig) adopt() *View {
	view := r.View()
	r.mu.Lock()
	r.latest = view
	r.mu.Unlock()
	r.Adopted(view)
	return view
}

func start(t *testing.T, pools ...config.Pool) *rig {
	t.Helper()
	return startIn(t, nil, pools...)
}

func startIn(t *testing.T, store *orders.Store, pools ...config.Pool) *rig {
	t.Helper()
	r := newRig(t, Options{Orders: store})
	go r.controlLoop()
	r.apply(pools...)
	return r
}

func (r *rig) apply(pools ...config.Pool) {
	r.Apply(pools)
	synctest.Wait()
}

func (r *rig) advance(duration time.Duration) {
	time.Sleep(duration)
	synctest.Wait()
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
	synctest.Wait()
}

func (r *rig) probe(ctx context.Context, id uint32, _ *config.Health) error {
	r.mu.Lock()
	if int(id) >= len(r.latest.Members) || r.latest.Members[id] == nil {
		r.mu.Unlock()
		if ctx.Err() == nil {
			r.t.Errorf("probe of member %d, which the workers do not know", id)
		}
		return health.ErrInconclusive
	}
	addr := r.latest.Members[id].Addr.String()
	r.probes[addr]++
	now := r.conditions[addr]
	r.mu.Unlock()
	switch now {
	case refusing:
		return health.ErrRefused
	case unsent:
		return health.ErrInconclusive
	case silent:
		<-ctx.Done()
		return ctx.Err()
	}
	return nil
}

func (r *rig) set(now condition, addrs ...string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, addr := range addrs {
		r.conditions[addr] = now
	}
}

func (r *rig) probed(addr string) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.probes[addr]
}

func (r *rig) current() *View {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.latest
}

func (r *rig) member(addr string) *Member {
	for _, mem := range r.current().Members {
		if mem != nil && mem.Addr.String() == addr {
			return mem
		}
	}
	return nil
}

func (r *rig) setFlows(addr string, n int32) {
	r.member(addr).Load.Active.Store(n)
	r.member(addr).Load.Tracked.Store(n)
}

func (r *rig) backend(addr string) admin.Backend {
	r.t.Helper()
	found, err := r.Members("web", addr)
	if err != nil || len(found) != 1 {
		r.t.Fatalf("Members(%s) = %v, %v", addr, found, err)
	}
	return found[0]
}

func (r *rig) wantState(addr string, want BackendState, state string) {
	r.t.Helper()
	if got := r.member(addr); got == nil || got.State != want || r.backend(addr).State != state {
		r.t.Fatalf("%s is %+v, %s; want state %d, %s", addr, got, r.backend(addr).State, want, state)
	}
}

const shareSamples = 500

// shares counts where evenly spaced hashes go in one pool.
func shares(view *View, pool string) map[string]int {
	counts := map[string]int{}
	if pickers := view.Pools[pool]; pickers != nil {
		for _, picker := range []*balance.Picker{pickers.IPv4, pickers.IPv6} {
			for i := range uint64(shareSamples) {
				if id, ok := picker.PickStateless(balance.Request{FlowHash: i * 0x9e3779b97f4a7c15}); ok {
					counts[view.Members[id].Addr.String()]++
				}
			}
		}
	}
	return counts
}

func (r *rig) serving() []string {
	return slices.Sorted(maps.Keys(shares(r.current(), "web")))
}

func (r *rig) wantServing(addrs ...string) {
	r.t.Helper()
	if got := r.serving(); !slices.Equal(got, addrs) {
		r.t.Fatalf("new flows go to %v, want %v", got, addrs)
	}
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("error %v, want %q", err, text)
	}
}

func web(backends ...string) config.Pool {
	p := config.Pool{
		Name: "web", Policy: balance.PolicyMaglev, TableSize: 1009,
		Failback: true, DrainTimeout: time.Minute, ResolveInterval: 20 * time.Millisecond,
	}
	for _, name := range backends {
		backend := config.Backend{Name: name, Weight: 1}
		if addrPort, err := netip.ParseAddrPort(name); err == nil {
			backend.Addr, backend.Port = addrPort.Addr(), addrPort.Port()
		} else if addr, err := netip.ParseAddr(name); err == nil {
			backend.Addr = addr
		} else {
			backend.Host = name
		}
		p.Backends = append(p.Backends, backend)
	}
	return p
}

func withChecks(backends ...string) config.Pool {
	p := web(backends...)
	p.Health = &config.Health{Type: config.HealthPath, Interval: time.Second, Timeout: 100 * time.Millisecond, Rise: 2, Fall: 3}
	return p
}

func many(n int) []string {
	addrs := make([]string, n)
	for i := range addrs {
		addrs[i] = fmt.Sprintf("2001:db8::1:%x", i)
	}
	return addrs
}
