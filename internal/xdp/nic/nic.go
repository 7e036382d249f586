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

// Set is the interfaces in use. A goroutine of its own follows them, because
// binding can take seconds.
type Set struct {
	Steering *steer.Steering
	Cache    *flowcache.Cache // nil unless offload is on
	CPUs     []int            // one for each worker

	cfg      config.Dataplane
	log      *zap.Logger
	hooks    Hooks
	kernel   *kernel
	previous Traces

	status     atomic.Pointer[Report]
	owned      atomic.Bool
	drops      dropCounters
	goroutines sync.WaitGroup
	stop       chan struct{}

	mu          sync.Mutex // guards all below, and is held for a whole reconcile
	topology    topology
	attachments map[int]*attachment // by ifindex
	guards      map[int]steer.Guard // by a link's ifindex; nil if it could not be attached
	sockets     *sockets            // nil while there are none
	bindFailure bindFailure
	bindings    []xsk.Binding // as the workers have them
	suspended   bool
}

// Hooks are what a Set calls, from any goroutine.
type Hooks struct {
	// Bind gives the workers their sockets, and returns once they use no others.
	Bind func([]xsk.Binding)
	// Note stores the traces, before a program is attached.
	Note func(Traces)
	// Changed tells that Report has another verdict.
	Changed func()
}

// Open loads the programs for the links, which an earlier fwd may have left its
// traces on. Traffic is untouched until Start.
func Open(cfg *config.Dataplane, links []fib.Link, previous Traces, hooks Hooks, log *zap.Logger) (*Set, error) {
	s := &Set{
		cfg: *cfg, log: log, hooks: hooks, previous: previous, stop: make(chan struct{}),
		topology: topology{links: links}, attachments: map[int]*attachment{}, guards: map[int]steer.Guard{},
	}
	if err := s.open(); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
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
	s.status.Store(&Report{Queues: make([][]int, len(s.CPUs))})
	return nil
}

func (s *Set) createMaps() (err error) {
	s.Steering, err = steer.New()
	if err != nil || !s.cfg.Offload {
		return err
	}
	s.Cache, err = s.Steering.AddCache(2 * s.cfg.MaxFlows)
	if err != nil {
		return err
	}
	if err := s.Steering.TraceTXFailures(); err != nil {
		s.log.Warn("cannot trace XDP, so an offloaded frame that fails to leave is counted only if its driver counts it", zap.Error(err))
	}
	return nil
}

// Own says that the start has succeeded. Until then, Release leaves a program
// wherever one was found: the connections may yet be taken up by another start.
func (s *Set) Own() { s.owned.Store(true) }

// Release gives the interfaces back to the kernel, and reports whether no
// program is left.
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

// Close lets go of the sockets and programs. No worker may be running. The
// programs stay attached unless Release came first.
func (s *Set) Close() (err error) {
	close(s.stop)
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
