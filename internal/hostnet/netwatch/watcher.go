// Package netwatch mirrors the kernel's links, addresses, routes and neighbours into a
// fib.Table, and has the kernel probe the next hops so that their MACs stay current.
//
// Start reading at Start, in watcher.go. Routes are read in sync.go, neighbours in
// neighbour.go, and refresh.go sends the probes.
package netwatch

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/hostnet/rtnl"
	"example.com/fwd/internal/sys/concurrent"
	"example.com/fwd/internal/sys/lasterr"
)

// eventBuffer holds some thousands of notifications. An overrun costs a fresh dump.
const eventBuffer = 2 << 20

// Options configure a Watcher.
type Options struct {
	Interfaces []string
	Refresh    time.Duration // how often next hops are probed; positive
	Log        *zap.Logger   // optional
}

// Watcher follows the network namespace in which it was started. Its methods
// are safe for concurrent use.
type Watcher struct {
	log      *zap.Logger
	table    atomic.Pointer[fib.Table]
	changed  chan struct{}
	warned   sync.Map    // the messages that warnOnce has logged
	hasRules atomic.Bool // see PolicyRouting
	readErr  lasterr.Value

	// Neighbours have sockets of their own, so that a million routes neither
	// delay nor crowd out their messages.
	routeConn, neighbourConn *rtnl.Conn

	resync, republish *debouncer
	ctx               context.Context
	cancel            context.CancelFunc
	running           sync.WaitGroup

	// syncMu serialises Sync and guards subnets. It is locked before mu. Methods
	// that need it held end in SyncLocked.
	syncMu  sync.Mutex
	subnets []fib.Subnet // on our links, as last known

	mu         sync.Mutex // guards the fields below
	links      []fib.Link
	routes     *fib.Routes
	neighbours map[fib.NextHop]neighbour
	dirty      bool // links, routes or neighbours have changed since the table was built
	schedule   *schedule
}

// Start reads the host's network and follows it until Close.
func Start(options Options) (*Watcher, error) {
	if len(options.Interfaces) > fib.MaxLinks {
		return nil, fmt.Errorf("%d interfaces are too many; the limit is %d", len(options.Interfaces), fib.MaxLinks)
	}
	if options.Refresh <= 0 {
		return nil, fmt.Errorf("the neighbour refresh interval must be positive, not %s", options.Refresh)
	}
	w := &Watcher{
		log:        cmp.Or(options.Log, zap.NewNop()),
		changed:    make(chan struct{}, 1),
		resync:     newDebouncer(),
		republish:  newDebouncer(),
		routes:     fib.NewRoutes(nil, nil),
		neighbours: map[fib.NextHop]neighbour{},
		schedule:   newSchedule(options.Refresh, time.Now()),
	}
	w.ctx, w.cancel = context.WithCancel(context.Background())
	if err := w.open(options.Interfaces); err != nil {
		w.Close()
		return nil, err
	}
	concurrent.Poll(w.changed)
	w.running.Go(w.watchRoutes)
	w.running.Go(w.watchNeighbours)
	w.running.Go(w.refreshNeighbours)
	w.running.Go(func() { w.resync.run(w.ctx, func() { w.retry(w.Sync) }) })
	w.running.Go(func() { w.republish.run(w.ctx, func() { w.withLock(w.publishLocked) }) })
	return w, nil
}

func (w *Watcher) open(interfaces []string) (err error) {
	w.routeConn, err = rtnl.Dial(eventBuffer, routeGroups...)
	if err != nil {
		return err
	}
	w.neighbourConn, err = rtnl.Dial(eventBuffer, unix.RTNLGRP_NEIGH)
	if err != nil {
		return err
	}
	w.links, err = w.routeConn.NamedLinks(interfaces)
	if err != nil {
		return err
	}
	for _, link := range w.links {
		if !link.Up {
			w.logLinkState(link)
		}
	}
	w.table.Store(fib.New(w.links, w.routes, nil))
	if err := w.readNeighbours(); err != nil {
		return err
	}
	return w.Sync()
}

// Close stops the watcher. The last table stays readable.
func (w *Watcher) Close() {
	w.cancel()
	w.routeConn.Close()
	w.neighbourConn.Close()
	w.running.Wait()
}

// Table returns the current table.
func (w *Watcher) Table() *fib.Table { return w.table.Load() }

// Changed receives after Table has changed, once for any number of changes.
func (w *Watcher) Changed() <-chan struct{} { return w.changed }

// NotifyChanged makes Changed receive although the table is the same, so that its
// reader looks at the network again.
func (w *Watcher) NotifyChanged() { concurrent.Notify(w.changed) }

// SetBackends replaces the destinations whose next hops are resolved at once and
// probed even without traffic.
func (w *Watcher) SetBackends(backends []netip.Addr) {
	w.withLock(func() {
		w.schedule.setBackends(backends)
		w.updateNextHopsLocked()
	})
}

// SetRefresh changes how often next hops are probed. Only a positive interval
// has an effect.
func (w *Watcher) SetRefresh(interval time.Duration) {
	if interval > 0 {
		w.withLock(func() { w.schedule.setInterval(interval) })
	}
}

// publishLocked builds a new table, if anything has changed.
func (w *Watcher) publishLocked() {
	if !w.dirty {
		return
	}
	w.dirty = false
	neighbours := make([]fib.Neighbour, 0, len(w.neighbours))
	for hop, n := range w.neighbours {
		if mac, ok := n.usableMAC(); ok {
			neighbours = append(neighbours, fib.Neighbour{NextHop: hop, MAC: mac})
		}
	}
	previous := w.table.Swap(fib.New(w.links, w.routes, neighbours))
	w.schedule.markUsed(previous.TakeUsed())
	concurrent.Notify(w.changed)
}

func (w *Watcher) withLock(f func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	f()
}

// Err returns why the table may be stale, or nil.
func (w *Watcher) Err() error { return w.readErr.Load() }

// retry calls read until it succeeds or the watcher closes.
func (w *Watcher) retry(read func() error) {
	for pause := 100 * time.Millisecond; ; pause = min(2*pause, 5*time.Second) {
		err := read()
		w.readErr.Store(err)
		if err == nil || w.ctx.Err() != nil {
			return
		}
		w.log.Warn("cannot read the host's network; forwarding by what was last known", zap.Error(err))
		if !concurrent.Sleep(w.ctx, pause, nil) {
			return
		}
	}
}

func (w *Watcher) warnOnce(message string, fields ...zap.Field) {
	if _, repeated := w.warned.LoadOrStore(message, true); !repeated {
		w.log.Warn(message, fields...)
	}
}
