package nic

import (
	"errors"
	"slices"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/xsk"
)

// Layout is how the sockets are bound, and which descriptors they are.
type Layout struct {
	Options xsk.Options
	Queues  [][]xsk.Queue // by worker
	FDs     [][]int       `json:"-"`
}

// Layout describes the sockets for a process that is to Inherit them.
func (s *Set) Layout() Layout {
	layout := Layout{Options: s.options}
	for _, w := range s.Workers {
		layout.Queues, layout.FDs = append(layout.Queues, w.places), append(layout.FDs, w.Sockets.FDs())
	}
	return layout
}

// Inherit takes the place of Bind, with another process's sockets. It owns the
// descriptors, also if it cannot use them and says why.
func (s *Set) Inherit(layout Layout) (err error) {
	if layout.Options.BusyPoll != s.options.BusyPoll ||
		!layout.Options.MultiBuffer && slices.ContainsFunc(s.Ports, func(p *Port) bool { return p.jumbo }) ||
		!slices.EqualFunc(layout.Queues, s.Workers, func(q []xsk.Queue, w Worker) bool { return slices.Equal(q, w.places) }) {
		err = errors.New("the queues, the workers or the sockets' settings have changed")
	}
	for i, fds := range layout.FDs {
		if err == nil {
			s.Workers[i].Sockets, err = xsk.Inherit(fds, layout.Options)
			continue
		}
		for _, fd := range fds {
			_ = unix.Close(fd)
		}
	}
	if errors.Is(err, unix.EBUSY) {
		err = errors.New("before Linux 6.4, a bound socket cannot change hands")
	} else if err == nil {
		s.options, err = layout.Options, s.serve()
	}
	if err != nil {
		s.Unbind()
	}
	return err
}

// Yield readies the sockets, which no worker may be using, for a process that
// has inherited them. This one may still go on with them instead.
func (s *Set) Yield() {
	for _, w := range s.Workers {
		w.Sockets.Yield()
	}
}

// TakeOver readies inherited sockets, once the other process has yielded.
func (s *Set) TakeOver() {
	for _, w := range s.Workers {
		w.Sockets.TakeOver()
	}
}
