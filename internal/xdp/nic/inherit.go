package nic

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/xdp/xsk"
)

// SocketLayout describes the bound sockets to a successor. An upgrade passes it as
// JSON, so the field names must not change.
type SocketLayout struct {
	Options xsk.Options
	Queues  [][]xsk.Queue // by worker
	Refusal string        `json:",omitempty"` // why zero-copy was refused, if it was tried
	FDs     [][]int       `json:"-"`
}

// RebindTime is an upper bound on the time to close these sockets and bind new ones.
func (l *SocketLayout) RebindTime() time.Duration {
	return 4 * queueReleaseTimeout((&socketPlan{queues: l.Queues}).size())
}

// Export describes the programs and the sockets, so that a successor can Inherit them.
// The set must be suspended.
func (s *Set) Export() (SavedState, SocketLayout) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.sockets == nil {
		return s.saveLocked(), SocketLayout{}
	}
	layout := SocketLayout{Options: s.sockets.options, Queues: s.sockets.queues, Refusal: s.sockets.refusal}
	for _, group := range s.sockets.groups {
		layout.FDs = append(layout.FDs, group.FDs())
	}
	return s.saveLocked(), layout
}

// Inherit adopts a predecessor's sockets, so that Start need not bind new ones. It
// takes ownership of the descriptors, and closes them if it returns an error.
func (s *Set) Inherit(layout SocketLayout) (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	plan := s.planSocketsLocked(func(*device) bool { return true }, func(d *device) bool { return d.XDP.Generic })
	best := plan.modes.zeroCopy
	if !best.ZeroCopy || layout.Refusal != "" {
		best = plan.modes.copyMode
	}
	if layout.Options != best || !plan.hasQueues(layout.Queues) {
		err = errors.New("the queues, the workers or the sockets' settings have changed")
	}
	bound := &sockets{socketPlan: plan, options: layout.Options, groups: make([]*xsk.Group, len(layout.FDs))}
	for i, fds := range layout.FDs {
		if err == nil {
			bound.groups[i], err = xsk.Inherit(fds, layout.Options)
			continue
		}
		for _, fd := range fds {
			_ = unix.Close(fd)
		}
	}
	if errors.Is(err, unix.EBUSY) {
		err = errors.New("before Linux 6.4, a bound socket cannot change hands")
	} else if err == nil {
		err = s.registerSocketsLocked(bound)
	}
	if err != nil {
		bound.close()
		return err
	}
	if plan.modes.zeroCopy.ZeroCopy {
		bound.refusal = layout.Refusal
	}
	s.sockets, bound.lastDrops = bound, bound.drops()
	return nil
}

// Yield prepares the sockets for a successor that has inherited them. No worker may be
// using them. If the upgrade fails, this process can go on with them.
func (s *Set) Yield() { s.forEachGroup((*xsk.Group).Yield) }

// TakeOver makes inherited sockets usable, once the predecessor has called Yield.
func (s *Set) TakeOver() { s.forEachGroup((*xsk.Group).TakeOver) }

func (s *Set) forEachGroup(use func(*xsk.Group)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.sockets != nil {
		for _, group := range s.sockets.groups {
			use(group)
		}
	}
}

// Unbind closes the sockets of a suspended set, for a successor that binds its own.
func (s *Set) Unbind() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unbindLocked()
}
