package conflict

import (
	"context"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/sys/concurrent"
)

// RFC 5227 waits for seconds before it takes an address. fwd waits only for firstWait, and
// sends the other probes afterwards.
const (
	firstWait = 50 * time.Millisecond
	laterWait = 500 * time.Millisecond
	pause     = 500 * time.Millisecond
	rounds    = 3 // so many without an answer show that an address is free
)

// Watch decides which addresses fwd may take. Its methods are safe for concurrent use.
type Watch struct {
	routes  func() *fib.Table
	log     *zap.Logger
	changed func()
	ctx     context.Context // ends the lookups of peers' and backends' names

	mu     sync.Mutex // guards the fields below, and is not held during a probe
	cfg    *config.Config
	wanted []netip.Addr // of the latest Admit, sorted
	states map[netip.Addr]state
}

type state struct {
	Finding      // the latest of a host that has the address, until it is free
	silent   int // rounds since then
	withheld bool
}

func (s state) inUse() bool { return s.Level >= Doubtful && s.OnLink }

// Start returns a watch that runs until ctx ends. It calls changed when Admit would give another answer.
func Start(ctx context.Context, cfg *config.Config, routes func() *fib.Table, changed func(), log *zap.Logger) *Watch {
	w := &Watch{ctx: ctx, cfg: cfg, routes: routes, changed: changed, log: log, states: map[netip.Addr]state{}}
	go func() {
		for concurrent.Sleep(ctx, pause, nil) {
			w.probeWanted(laterWait, func(s state, _ bool) bool { return s.silent < rounds })
		}
	}()
	return w
}

// Configure sets the configuration that is in force. It does not wait.
func (w *Watch) Configure(cfg *config.Config) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.cfg = cfg
}

// Check probes for the addresses that a configuration adds, and returns why one must not be taken.
func (w *Watch) Check(cfg *config.Config) error {
	w.mu.Lock()
	added := slices.DeleteFunc(Addresses(cfg), w.wantsLocked)
	for _, addr := range added {
		delete(w.states, addr)
	}
	w.mu.Unlock()
	w.probe(cfg, added, firstWait)
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, addr := range added {
		if s := w.states[addr]; s.withheld {
			return errors.New(s.String())
		}
	}
	return nil
}

func (w *Watch) wantsLocked(addr netip.Addr) bool {
	_, found := slices.BinarySearchFunc(w.wanted, addr, netip.Addr.Compare)
	return found
}

// Admit returns those of some sorted addresses that may be held. It probes for any that Check has not.
func (w *Watch) Admit(addrs []netip.Addr) []netip.Addr {
	w.mu.Lock()
	if !slices.Equal(w.wanted, addrs) {
		w.wanted = addrs
		maps.DeleteFunc(w.states, func(addr netip.Addr, _ state) bool { return !w.wantsLocked(addr) })
	}
	w.mu.Unlock()
	w.probeWanted(firstWait, func(_ state, known bool) bool { return !known })
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(addrs), func(addr netip.Addr) bool { return w.states[addr].withheld })
}

// Withheld returns those of some addresses that fwd leaves to other hosts. It does not wait.
func (w *Watch) Withheld(addrs []netip.Addr) map[netip.Addr]Finding {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.cfg.Dataplane.ManageAddresses { // any states are from a reload that was refused
		return nil
	}
	found := map[netip.Addr]Finding{}
	for _, addr := range addrs {
		if s := w.states[addr]; s.withheld {
			found[addr] = s.Finding
		}
	}
	return found
}

// Contested returns the admitted addresses that other hosts should not have, but do. It does not wait.
func (w *Watch) Contested() (found []Finding) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, addr := range w.wanted {
		if s := w.states[addr]; s.inUse() && !s.withheld && !s.Tolerated(w.cfg) {
			found = append(found, s.Finding)
		}
	}
	return found
}

func (w *Watch) probeWanted(wait time.Duration, due func(s state, known bool) bool) {
	w.mu.Lock()
	cfg := w.cfg
	var addrs []netip.Addr
	for _, addr := range w.wanted {
		if s, known := w.states[addr]; due(s, known) {
			addrs = append(addrs, addr)
		}
	}
	w.mu.Unlock()
	w.probe(cfg, addrs, wait)
}

func (w *Watch) probe(cfg *config.Config, addrs []netip.Addr, wait time.Duration) {
	if len(addrs) == 0 {
		return
	}
	routes := w.routes()
	found, err := Find(w.ctx, cfg, routes, addrs, wait)
	if err != nil {
		w.log.Debug("cannot probe for addresses now", zap.Error(err))
		maps.DeleteFunc(found, func(_ netip.Addr, f Finding) bool { return !f.Gateway })
	}
	w.record(cfg, routes, addrs, found)
}

// record takes in one round of probes. An address without a finding could not be asked for.
func (w *Watch) record(cfg *config.Config, routes *fib.Table, addrs []netip.Addr, found map[netip.Addr]Finding) {
	var news []state
	w.mu.Lock()
	for _, addr := range addrs {
		before, known := w.states[addr]
		s := before
		if f, asked := found[addr]; asked {
			s = before.after(f)
		}
		// An address that the host has, perhaps from a predecessor, may be carrying traffic.
		s.withheld = s.Level == Certain && !s.Tolerated(cfg) && (s.withheld || !known && !routes.IsLocal(addr))
		w.states[addr] = s
		if s.withheld != before.withheld || s.Level != before.Level && (s.Level >= Doubtful || before.inUse()) {
			s.Addr = addr
			news = append(news, s)
		}
	}
	w.mu.Unlock()
	w.report(cfg, news)
}

func (s state) after(f Finding) state {
	s.silent++
	if f.Level >= s.Level || s.silent >= rounds {
		s.Finding = f
	}
	if f.Level >= Doubtful && f.OnLink {
		s.Finding, s.silent = f, 0
	}
	return s
}

func (w *Watch) report(cfg *config.Config, news []state) {
	const most = 10
	for _, s := range news[:min(len(news), most)] {
		switch {
		case s.withheld:
			w.log.Error("not taking an address while another host has it", zap.Stringer("reason", s.Finding))
		case s.Tolerated(cfg):
			w.log.Warn("sharing an address with another host, as dataplane.take_addresses_in_use allows", zap.String("reason", s.Cause()))
		case s.Level >= Doubtful:
			w.log.Warn("another host has an address too", zap.Stringer("reason", s.Finding))
		default:
			w.log.Info("an address has become free", zap.Stringer("address", s.Addr))
		}
	}
	if len(news) > 0 {
		w.changed()
	}
}
