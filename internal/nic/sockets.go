package nic

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/xsk"
)

// Bind opens the sockets in the fastest mode that works. The programs must be attached.
func (s *Set) Bind() (err error) {
	jumbo, busyPoll := slices.ContainsFunc(s.Ports, func(p *Port) bool { return p.jumbo }), s.options.BusyPoll
	choices := []xsk.Options{{ZeroCopy: true, LargeFrames: true, MultiBuffer: jumbo}, {MultiBuffer: jumbo}}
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
		if w.Sockets, err = xsk.Open(w.places, s.options, 5*time.Second); err != nil {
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
