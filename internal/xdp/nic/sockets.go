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

// socketPlan lists the sockets that the current devices need.
type socketPlan struct {
	devices []*device     // those that have our program
	queues  [][]xsk.Queue // by worker; the last workers may have none
	modes   modes
}

// sockets is the result of binding a socketPlan.
type sockets struct {
	socketPlan
	groups    []*xsk.Group // by worker
	options   xsk.Options
	refusal   string // why zero-copy was refused, if it was tried
	lastDrops xsk.Drops
}

// bindFailure is the backoff after a failed bind. Each attempt can restart the NIC's
// queues, so the same plan is not retried at once.
type bindFailure struct {
	err     error
	plan    socketPlan
	retryAt time.Time
	pause   time.Duration
}

// queueReleaseTimeout is how long the kernel may take to release the queues of this
// many closed sockets. In zero-copy mode it restarts each queue in turn.
func queueReleaseTimeout(sockets int) time.Duration {
	return 5*time.Second + time.Duration(sockets)*250*time.Millisecond
}

// planSocketsLocked assigns the served devices' queues to the workers in turn. Only
// workers that get a two-way queue on every device take part.
func (s *Set) planSocketsLocked(served func(*device) bool, isGeneric func(*device) bool) (p socketPlan) {
	workers, maxQueues := len(s.CPUs), 0
	for _, d := range s.topology.devices {
		if served(d) {
			p.devices, workers, maxQueues = append(p.devices, d), min(workers, d.twoWayQueues), max(maxQueues, d.queues)
		}
	}
	p.queues = make([][]xsk.Queue, min(workers, maxQueues))
	for queue := range maxQueues {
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

// mayBindDifferently reports whether binding p could have another result than binding
// the earlier plan had.
func (p *socketPlan) mayBindDifferently(earlier *socketPlan) bool {
	if !p.hasQueues(earlier.queues) || p.modes.zeroCopy != earlier.modes.zeroCopy || p.modes.copyMode != earlier.modes.copyMode {
		return true
	}
	// A device that refused zero-copy while it was down may accept it once it is up.
	didNotComeUp := func(now, before *device) bool { return before.AdminUp || !now.AdminUp }
	return p.modes.zeroCopy.ZeroCopy && !slices.EqualFunc(p.devices, earlier.devices, didNotComeUp)
}

// satisfy reports whether the sockets are as good as binding the plan would make them.
func (b *sockets) satisfy(p *socketPlan) bool {
	return p.hasQueues(b.queues) && b.options.ZeroCopy && b.options == p.modes.zeroCopy || !p.mayBindDifferently(&b.socketPlan)
}

// bindLocked replaces all sockets if they no longer match the devices. Meanwhile the
// programs drop claimed frames, and the flows are kept.
func (s *Set) bindLocked() {
	plan := s.planSocketsLocked(s.isAttachedLocked, func(d *device) bool { return s.attachments[d.Index].generic })
	var stillBound bool
	if s.sockets != nil {
		stillBound = !slices.ContainsFunc(s.sockets.groups, (*xsk.Group).TakeUnbound)
	}
	if stillBound && s.sockets.satisfy(&plan) {
		s.sockets.modes.ruledOut = plan.modes.ruledOut
		return
	}
	failure := &s.bindFailure
	if failure.err != nil && time.Now().Before(failure.retryAt) && !plan.mayBindDifferently(&failure.plan) {
		return
	}
	if s.sockets != nil {
		s.log.Warn("an interface has changed, so the sockets are bound anew")
	}
	s.publishLocked(cmp.Or(failure.err, errBinding))
	s.unbindLocked()
	s.sockets, failure.err = s.bindBestLocked(plan)
	if failure.err == nil {
		*failure = bindFailure{}
		return
	}
	failure.pause = min(max(2*failure.pause, time.Second), 30*time.Second)
	failure.plan, failure.retryAt = plan, time.Now().Add(failure.pause)
}

var errBinding = errors.New("the sockets are being bound; this takes a moment for each queue")

func (s *Set) isAttachedLocked(d *device) bool {
	a := s.attachments[d.Index]
	return a != nil && a.attached
}

// bindBestLocked binds in the fastest mode that works.
func (s *Set) bindBestLocked(plan socketPlan) (*sockets, error) {
	var refusal string
	if options := plan.modes.zeroCopy; options.ZeroCopy {
		bound, failed, err := s.bindAsLocked(plan, options)
		if err == nil {
			return bound, nil
		} else if errors.Is(err, unix.EBUSY) {
			return nil, failed.explainBind(err)
		}
		refusal = failed.explainNoZeroCopy(err, options.MultiBuffer)
	}
	bound, failed, err := s.bindAsLocked(plan, plan.modes.copyMode)
	if err != nil {
		return nil, failed.explainBind(err)
	}
	bound.refusal = refusal
	return bound, nil
}

// bindAsLocked opens each worker's sockets on that worker's CPU, so that the UMEM and
// the rings are on its NUMA node. With an error it returns the device that failed.
func (s *Set) bindAsLocked(plan socketPlan, options xsk.Options) (*sockets, *device, error) {
	bound := &sockets{socketPlan: plan, options: options, groups: make([]*xsk.Group, len(plan.queues))}
	failures := make([]error, len(plan.queues))
	var binding sync.WaitGroup
	for worker, queues := range plan.queues {
		binding.Go(func() {
			failures[worker] = host.OnCPUs(s.CPUs[worker:][:1], func() (err error) {
				bound.groups[worker], err = xsk.Open(queues, options, queueReleaseTimeout(plan.size()))
				return err
			})
		})
	}
	binding.Wait()
	err := cmp.Or(failures...)
	if err == nil {
		err = s.registerSocketsLocked(bound)
	}
	if err == nil {
		return bound, nil, nil
	}
	bound.close()
	if queueErr, ok := errors.AsType[*xsk.QueueError](err); ok {
		return nil, plan.device(queueErr.Queue.Ifindex), err
	}
	return nil, plan.devices[0], err
}

func (p *socketPlan) device(ifindex int) *device {
	return p.devices[slices.IndexFunc(p.devices, func(d *device) bool { return d.Index == ifindex })]
}

// registerSocketsLocked makes the programs redirect each queue's frames to its socket.
func (s *Set) registerSocketsLocked(bound *sockets) error {
	for worker, queues := range bound.queues {
		for socket, queue := range queues {
			if err := s.attachments[queue.Ifindex].program.RegisterSocket(queue.ID, bound.groups[worker].FD(socket)); err != nil {
				return &xsk.QueueError{Queue: queue, Err: err}
			}
		}
	}
	if workers := len(bound.queues); workers > 0 && workers < max(len(s.CPUs), len(s.cfg.CPUs)) {
		s.log.Warn("an interface has too few queues to use every CPU; `ethtool -L` adds queues", zap.Int("queues", workers))
	}
	return nil
}

// unbindLocked takes the sockets from the workers, and closes them.
func (s *Set) unbindLocked() {
	if s.sockets == nil {
		return
	}
	s.countSocketDropsLocked()
	old := s.sockets
	s.sockets = nil
	s.updateEgressLocked()
	for _, group := range old.groups {
		s.drops.add(dropUnserved, uint64(group.Queued()))
	}
	old.close()
}

// close closes the groups concurrently, because each close waits for the kernel.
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

// modeName names how a device's frames reach the workers.
func modeName(generic bool, options xsk.Options) string {
	switch {
	case generic:
		return "generic"
	case options.ZeroCopy:
		return "zero-copy"
	}
	return "copy"
}
