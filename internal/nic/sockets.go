package nic

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/xsk"
)

// Bind opens the sockets in the fastest mode that works. The programs must be attached.
func (s *Set) Bind() (err error) {
	jumbo, busyPoll := slices.ContainsFunc(s.Ports, func(p *Port) bool { return p.jumbo }), s.options.BusyPoll
	choices := []xsk.Options{{ZeroCopy: true, MultiBuffer: jumbo}, {MultiBuffer: jumbo}}
	if slices.ContainsFunc(s.Ports, func(p *Port) bool { return p.generic }) {
		// The generic hook can be handed frames that were never segmented.
		choices[0] = xsk.Options{MultiBuffer: true}
	}
	for _, s.options = range choices {
		s.options.BusyPoll = busyPoll
		if err = s.bind(); err == nil {
			return nil
		}
		s.Unbind()
		if errors.Is(err, unix.EBUSY) {
			break
		}
	}
	return s.explainBind(err, jumbo)
}

func (s *Set) bind() (err error) {
	for i := range s.Workers {
		w := &s.Workers[i]
		if w.Sockets, err = xsk.Open(w.places, s.options); err != nil {
			return err
		}
	}
	return s.serve()
}

func (s *Set) serve() error {
	for _, w := range s.Workers {
		for socket, queue := range w.places {
			if err := s.Ports[w.Ports[socket]].program.Serve(queue.ID, w.Sockets.FD(socket)); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *Set) explainBind(err error, jumbo bool) error {
	var failed *xsk.QueueError
	if !errors.As(err, &failed) {
		return err
	}
	name := s.Ports[slices.IndexFunc(s.Ports, func(p *Port) bool { return p.ifindex == failed.Queue.Ifindex })].Name
	remedy := "check that its driver works with AF_XDP, or set dataplane.xdp_mode to generic"
	switch {
	case errors.Is(err, unix.EAFNOSUPPORT):
		remedy = "use a kernel built with CONFIG_XDP_SOCKETS"
	case errors.Is(err, unix.ENOBUFS):
		remedy = "grant CAP_IPC_LOCK, or raise the memlock limit (ulimit -l)"
	case errors.Is(err, unix.EBUSY):
		remedy = "stop the other program that has an AF_XDP socket on that queue"
	case errors.Is(err, unix.EINVAL) && jumbo:
		remedy = jumboRemedy
	}
	return fmt.Errorf("interface %s: %w; %s", name, err, remedy)
}

// Unbind closes the sockets, all at once, since each waits for the kernel.
func (s *Set) Unbind() {
	var closing sync.WaitGroup
	for i := range s.Workers {
		if w := &s.Workers[i]; w.Sockets != nil {
			closing.Go(w.Sockets.Close)
			w.Sockets = nil
		}
	}
	closing.Wait()
}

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
