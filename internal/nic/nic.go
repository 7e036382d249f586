// Package nic takes over the receive queues of network interfaces: it attaches
// the steering program, binds the sockets and shares them out among CPUs.
package nic

import (
	"errors"
	"fmt"
	"slices"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/fib"
	"example.com/fwd/internal/offload"
	"example.com/fwd/internal/steer"
	"example.com/fwd/internal/xsk"
)

// Worker is the share of the queues that one CPU serves.
type Worker struct {
	CPU     int
	Sockets *xsk.Group
	Queues  []int   // the queue numbers, on whichever interfaces have them
	Ports   []uint8 // the port of each socket; the first sockets are one for each
}

// Set is the interfaces in use.
type Set struct {
	Steering *steer.Steering
	Ports    []*Port // by fib.Link.Port
	Workers  []Worker
	Cache    *offload.Cache // nil unless offload is on

	exits   *exits
	options xsk.Options
	log     *zap.Logger
}

// Open attaches to the links. Nothing is steered until claims are set.
func Open(cfg *config.Dataplane, links []fib.Link, log *zap.Logger) (*Set, error) {
	s := &Set{log: log}
	if err := s.open(cfg, links); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	for _, port := range s.Ports {
		log.Info("attached", zap.String("interface", port.Name), zap.String("mode", s.Mode(port)), zap.Int("queues", port.Queues))
	}
	return s, nil
}

func (s *Set) open(cfg *config.Dataplane, links []fib.Link) (err error) {
	for _, link := range links {
		if int(link.Port) < len(s.Ports) {
			continue
		}
		port, err := inspect(link.Device())
		if err != nil {
			return err
		}
		s.Ports = append(s.Ports, port)
	}
	if err := s.shareQueues(cfg.CPUs); err != nil {
		return err
	}
	if s.Steering, err = steer.New(); err != nil {
		return err
	}
	if err := s.exposeTags(links); err != nil {
		return err
	}
	if cfg.Offload {
		if s.Cache, err = s.Steering.AddCache(2 * cfg.MaxFlows); err != nil {
			return err
		}
	}
	for _, port := range s.Ports {
		if err := port.attach(s.Steering, cfg.XDPMode, s.log); err != nil {
			return err
		}
	}
	if err := s.bindBest(cfg.BusyPoll); err != nil {
		return err
	}
	if cfg.Offload {
		s.exits = watchExits(s.Cache, s.Ports, s.log)
	}
	return s.Follow(links)
}

// bindBest tries the socket modes from the fastest down.
func (s *Set) bindBest(busyPoll bool) (err error) {
	jumbo := slices.ContainsFunc(s.Ports, func(p *Port) bool { return p.jumbo })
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
		s.closeSockets()
		if errors.Is(err, unix.EBUSY) {
			break
		}
	}
	return s.explainBind(err, jumbo)
}

func (s *Set) bind() (err error) {
	for i := range s.Workers {
		w := &s.Workers[i]
		var queues []xsk.Queue
		w.Ports = nil
		for _, id := range w.Queues {
			for number, port := range s.Ports {
				if id < port.Queues {
					queues, w.Ports = append(queues, xsk.Queue{Ifindex: port.ifindex, ID: id}), append(w.Ports, uint8(number))
				}
			}
		}
		if w.Sockets, err = xsk.Open(queues, s.options); err != nil {
			return err
		}
		for socket, queue := range queues {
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

// Mode names how a port's frames reach the workers.
func (s *Set) Mode(port *Port) string {
	switch {
	case port.generic:
		return "generic"
	case s.options.ZeroCopy:
		return "zero-copy"
	}
	return "copy"
}

// Follow keeps up with changes to the links that Open was given.
func (s *Set) Follow(links []fib.Link) error {
	if s.exits != nil {
		s.exits.follow(links)
	}
	for _, link := range links {
		port, mtu := s.Ports[link.Port], link.Device().MTU
		if needsMultiBuffer(mtu) && !s.options.MultiBuffer && mtu != port.mtu {
			s.log.Warn("the MTU has outgrown the packet buffers; restart fwd to forward the larger frames",
				zap.String("interface", port.Name), zap.Int("mtu", mtu))
		}
		port.mtu = mtu
		if err := port.program.SetMAC(link.VLAN, link.MAC); err != nil {
			return err
		}
	}
	return nil
}

// Drops adds the frames that were lost before a worker saw them.
func (s *Set) Drops(drops map[string]uint64) {
	add := func(reason string, n uint64) {
		if n > 0 {
			drops[reason] += n
		}
	}
	for _, w := range s.Workers {
		ringFull, other := w.Sockets.KernelDrops()
		add("rx_ring_full", ringFull)
		add("rx_failed", other)
	}
	for _, port := range s.Ports {
		add("queue_unserved", port.program.Unserved())
	}
}

func (s *Set) closeSockets() {
	for i := range s.Workers {
		if w := &s.Workers[i]; w.Sockets != nil {
			w.Sockets.Close()
			w.Sockets = nil
		}
	}
}

// Close gives the interfaces back. No worker may be running.
func (s *Set) Close() (err error) {
	if s.exits != nil {
		s.exits.close()
	}
	for _, port := range s.Ports {
		if port.program != nil {
			err = errors.Join(err, port.program.Close())
		}
	}
	s.closeSockets()
	for _, port := range s.Ports {
		err = errors.Join(err, port.restoreTagStripping())
	}
	if s.Steering != nil {
		s.Steering.Close()
	}
	return err
}
