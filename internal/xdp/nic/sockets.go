package nic

import (
	"cmp"
	"errors"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/sys/host"
	"example.com/fwd/internal/xdp/xsk"
)

// socketPlan is the sockets that the devices call for.
type socketPlan struct {
	devices []*device     // those that have our program
	queues  [][]xsk.Queue // by worker; the last workers may have none
	modes   modes
}

// sockets is a plan, bound.
type sockets struct {
	socketPlan
	groups  []*xsk.Group // by worker
	options xsk.Options
	refusal string // of zero-copy, if that was tried
	counted xsk.Losses
}

// bindFailure keeps a plan that cannot be bound from restarting the queues again and again.
type bindFailure struct {
	err     error
	plan    socketPlan
	retryAt time.Time
	pause   time.Duration
}

// releasePatience is how long the kernel may take to release so many closed
// sockets' queues. In zero-copy mode it restarts each in turn.
func releasePatience(sockets int) time.Duration {
	return 5*time.Second + time.Duration(sockets)*250*time.Millisecond
}

// planSockets deals the queues out among the workers that have one on every device.
func (s *Set) planSockets(served func(*device) bool, isGeneric func(*device) bool) (p socketPlan) {
	workers, widest := len(s.CPUs), 0
	for _, d := range s.topology.devices {
		if served(d) {
			p.devices, workers, widest = append(p.devices, d), min(workers, d.twoWayQueues), max(widest, d.queues)
		}
	}
	p.queues = make([][]xsk.Queue, min(workers, widest))
	for queue := range widest {
		for _, d := range p.devices {
			if queue < d.queues {
				p.queues[queue%workers] = append(p.queues[queue%workers], xsk.Queue{Ifindex: d.Index, ID: queue})
			}
		}
	}
	p.modes = chooseModes(&s.cfg, p.devices, isGeneric)
	return p
}

func (p *socketPlan) hasQueues(queues [][]xsk.Queue) bool {
	return slices.EqualFunc(p.queues, queues, slices.Equal)
}

func (p *socketPlan) size() int { return len(slices.Concat(p.queues...)) }

// mayBindOtherwise reports whether binding p could end in another way than binding earlier did.
func (p *socketPlan) mayBindOtherwise(earlier *socketPlan) bool {
	cameUp := func(now, before *device) bool { return now.AdminUp && !before.AdminUp }
	return !p.hasQueues(earlier.queues) || p.modes.zeroCopy != earlier.modes.zeroCopy || p.modes.copying != earlier.modes.copying ||
		p.modes.zeroCopy.ZeroCopy && !slices.EqualFunc(p.devices, earlier.devices, func(a, b *device) bool { return !cameUp(a, b) })
}

// fit reports whether the sockets are as good as binding the plan would make them.
func (b *sockets) fit(p *socketPlan) bool {
	if b == nil || slices.ContainsFunc(b.groups, (*xsk.Group).Unbound) {
		return false
	}
	return p.hasQueues(b.queues) && b.options.ZeroCopy && b.options == p.modes.zeroCopy || !p.mayBindOtherwise(&b.socketPlan)
}

// bind replaces all sockets, if they no longer fit. Meanwhile the programs drop
// our frames, and the flows stay.
func (s *Set) bind() {
	plan := s.planSockets(s.isAttached, func(d *device) bool { return s.attachments[d.Index].generic })
	if s.sockets.fit(&plan) {
		s.sockets.modes.ruledOut = plan.modes.ruledOut
		return
	}
	failure := &s.bindFailure
	if failure.err != nil && time.Now().Before(failure.retryAt) && !plan.mayBindOtherwise(&failure.plan) {
		return
	}
	if s.sockets != nil {
		s.log.Warn("an interface has changed, so the sockets are bound anew")
	}
	s.publish(cmp.Or(failure.err, errBinding))
	s.unbind()
	if s.sockets, failure.err = s.bindBest(plan); failure.err == nil {
		*failure = bindFailure{}
		return
	}
	failure.pause = min(max(2*failure.pause, time.Second), 30*time.Second)
	failure.plan, failure.retryAt = plan, time.Now().Add(failure.pause)
}

var errBinding = errors.New("the sockets are being bound; this takes a moment for each queue")

func (s *Set) isAttached(d *device) bool {
	a := s.attachments[d.Index]
	return a != nil && a.attached
}

// bindBest binds in the fastest mode that works.
func (s *Set) bindBest(plan socketPlan) (*sockets, error) {
	var refusal string
	if options := plan.modes.zeroCopy; options.ZeroCopy {
		bound, at, err := s.bindAs(plan, options)
		if err == nil {
			return bound, nil
		} else if errors.Is(err, unix.EBUSY) {
			return nil, at.explainBind(err)
		}
		refusal = at.explainCopying(err, options.MultiBuffer)
	}
	bound, at, err := s.bindAs(plan, plan.modes.copying)
	if err != nil {
		return nil, at.explainBind(err)
	}
	bound.refusal = refusal
	return bound, nil
}

// bindAs opens each worker's sockets on that worker's CPU, so that the buffers and
// the rings lie on its NUMA node. With an error it returns the device at fault.
func (s *Set) bindAs(plan socketPlan, options xsk.Options) (*sockets, *device, error) {
	bound := &sockets{socketPlan: plan, options: options, groups: make([]*xsk.Group, len(plan.queues))}
	failures := make([]error, len(plan.queues))
	var binding sync.WaitGroup
	for worker, queues := range plan.queues {
		binding.Go(func() {
			failures[worker] = host.OnCPUs(s.CPUs[worker:][:1], func() (err error) {
				bound.groups[worker], err = xsk.Open(queues, options, releasePatience(plan.size()))
				return err
			})
		})
	}
	binding.Wait()
	err := cmp.Or(failures...)
	if err == nil {
		err = s.serve(bound)
	}
	if err == nil {
		return bound, nil, nil
	}
	bound.close()
	at := plan.devices[0]
	if failed, ok := errors.AsType[*xsk.QueueError](err); ok {
		at = plan.device(failed.Queue.Ifindex)
	}
	return nil, at, err
}

func (p *socketPlan) device(ifindex int) *device {
	return p.devices[slices.IndexFunc(p.devices, func(d *device) bool { return d.Index == ifindex })]
}

// serve has the programs send each queue's frames to its socket.
func (s *Set) serve(bound *sockets) error {
	for worker, queues := range bound.queues {
		for socket, queue := range queues {
			if err := s.attachments[queue.Ifindex].program.Serve(queue.ID, bound.groups[worker].FD(socket)); err != nil {
				return &xsk.QueueError{Queue: queue, Err: err}
			}
		}
	}
	if workers := len(bound.queues); workers > 0 && workers < max(len(s.CPUs), len(s.cfg.CPUs)) {
		s.log.Warn("an interface has too few queues to use every CPU; `ethtool -L` adds queues", zap.Int("queues", workers))
	}
	return nil
}

// unbind takes the sockets from the workers, and closes them.
func (s *Set) unbind() {
	if s.sockets == nil {
		return
	}
	s.countSocketLosses()
	old := s.sockets
	s.sockets = nil
	s.route()
	for _, group := range old.groups {
		s.losses.add(dropUnserved, uint64(group.Queued()))
	}
	old.close()
}

// close closes all at once, since each waits for the kernel.
func (b *sockets) close() {
	if b == nil {
		return
	}
	var closing sync.WaitGroup
	for _, group := range b.groups {
		if group != nil {
			closing.Go(group.Close)
		}
	}
	closing.Wait()
}

// modeOf names how a device's frames reach the workers.
func modeOf(generic bool, options xsk.Options) string {
	switch {
	case generic:
		return "generic"
	case options.ZeroCopy:
		return "zero-copy"
	}
	return "copy"
}
