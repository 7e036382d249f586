// Package nic keeps the workers attached to the network interfaces. It puts the
// steering program on the devices that carry each interface, binds a socket to
// every queue, and does so again whenever a device changes.
//
// A link is an interface that the configuration lists. Its port is the untagged
// interface beneath it: the link itself, or a VLAN's parent. A device has the
// queues: it is the port itself, or one member of a bond.
//
// Start reading at reconcile, in reconcile.go.
package nic

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/sys/host"
	"example.com/fwd/internal/xdp/flowcache"
	"example.com/fwd/internal/xdp/steer"
	"example.com/fwd/internal/xdp/xsk"
)

// Set manages the dataplane's interfaces. It reconciles them on its own goroutine,
// because binding sockets can take seconds.
type Set struct {
	Steering *steer.Steering
	Cache    *flowcache.Cache // nil if offload is ruled out
	CPUs     []int            // one for each worker

	cfg      config.Dataplane
	log      *zap.Logger
	hooks    Hooks
	kernel   *kernel
	previous SavedState // what a previous process left on the devices

	status     atomic.Pointer[Status]
	owned      atomic.Bool
	drops      dropCounters
	goroutines sync.WaitGroup
	running    context.Context
	stop       context.CancelFunc

	mu          sync.Mutex // guards the fields below, and is held for a whole reconcile
	topology    topology
	attachments map[int]*attachment // by ifindex
	guards      map[int]steer.Guard // by a link's ifindex; nil if it could not be attached
	sockets     *sockets            // nil while there are none
	bindFailure bindFailure
	bindings    []xsk.Binding // as last given to the workers
	suspended   bool
	zeroCopy    bool // the latest sockets are
}

// Hooks are a Set's callbacks. They run on any goroutine, with the set's lock held.
type Hooks struct {
	// Bind gives the workers their sockets, and returns once they have stopped using the
	// old ones.
	Bind func([]xsk.Binding)
	// Save stores the state for cleaning up after a crash. It is called before a program
	// is attached, and whenever the state changes.
	Save func(SavedState)
	// Changed is called when the result of Status.Fault or Status.Steers may have
	// changed.
	Changed func()
}

// Open loads the programs for the links. previous is the state that an earlier process
// saved, if any. Traffic is not affected until Start.
func Open(cfg *config.Dataplane, links []fib.Link, previous SavedState, hooks Hooks, log *zap.Logger) (*Set, error) {
	s := &Set{
		cfg: *cfg, log: log, hooks: hooks, previous: previous, drops: dropCounters{frames: map[string]uint64{}},
		topology: topology{links: links}, attachments: map[int]*attachment{}, guards: map[int]steer.Guard{},
	}
	s.running, s.stop = context.WithCancel(context.Background())
	err := s.open()
	if err == nil {
		return s, nil
	}
	err = errors.Join(err, s.Close())
	if s.Steering == nil || cfg.Offload != config.OffloadAuto {
		return nil, err
	}
	// The failure was in making the maps or loading the programs, which is easier without offload.
	plain := *cfg
	plain.Offload = config.OffloadOff
	s, again := Open(&plain, links, previous, hooks, log)
	if again == nil {
		log.Warn("forwarding without offload", zap.Error(err))
	}
	return s, again
}

func (s *Set) open() (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.kernel, err = openKernel()
	if err != nil {
		return err
	}
	s.topology, err = s.kernel.readTopology(s.topology.links)
	if err != nil {
		return err
	}
	for _, d := range s.topology.devices {
		s.topology.setFault(d.port, d.checkProgram(s.previous.device(d.Index).Programs))
	}
	if err := s.firstFaultLocked(); err != nil {
		return err
	}
	s.CPUs, err = s.topology.chooseCPUs(s.cfg.CPUs)
	if err != nil {
		return err
	}
	if err := host.OnCPUs(s.CPUs, s.createMaps); err != nil {
		return err
	}
	for _, d := range s.topology.devices {
		if _, err := s.loadProgramLocked(d); err != nil {
			return err
		}
	}
	s.status.Store(&Status{Queues: make([][]int, len(s.CPUs))})
	return nil
}

func (s *Set) createMaps() (err error) {
	s.Steering, err = steer.New()
	layout := cacheLayout(&s.cfg)
	if err != nil || layout == nil {
		return err
	}
	s.Cache, err = s.Steering.AddCache(layout)
	if err != nil {
		return err
	}
	if err := s.Steering.TraceTXFailures(); err != nil {
		s.log.Warn("cannot trace XDP, so an offloaded frame that fails to leave is counted only if its driver counts it", zap.Error(err))
	}
	return nil
}

// TakeOwnership notes that the start has succeeded. Until then, Release leaves a
// program on each device that already had one, so that the connections survive until
// the next attempt to start.
func (s *Set) TakeOwnership() { s.owned.Store(true) }

// Release detaches the programs and restores the devices' settings. It reports whether
// it did so on all devices.
func (s *Set) Release() (all bool, err error) {
	s.Suspend()
	s.mu.Lock()
	defer s.mu.Unlock()
	all = true
	for ifindex, a := range s.attachments {
		if a.predecessor != 0 && !s.owned.Load() {
			all = false
			continue
		}
		_, failed := a.save(ifindex).undo(s.kernel)
		err = errors.Join(err, failed)
	}
	return all, err
}

// Close closes the sockets and the programs' descriptors. No worker may be running,
// and no other method may be in progress. The programs stay attached unless Release
// was called first.
func (s *Set) Close() (err error) {
	s.stop()
	if s.kernel != nil {
		s.kernel.unsubscribe()
		s.goroutines.Wait()
		defer s.kernel.close()
	}
	for _, guard := range s.guards {
		if guard != nil {
			err = errors.Join(err, guard.Close())
		}
	}
	for _, a := range s.attachments {
		err = errors.Join(err, a.program.Close())
	}
	s.sockets.close()
	if s.Steering != nil {
		s.Steering.Close()
	}
	return err
}
