// Package nic takes over the receive queues of network interfaces: it attaches
// the steering program, binds the sockets and shares them out among CPUs.
package nic

import (
	"errors"

	"go.uber.org/zap"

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
	places  []xsk.Queue
}

// Set is the interfaces in use.
type Set struct {
	Steering *steer.Steering
	Ports    []*Port // by fib.Link.Port
	Workers  []Worker
	Cache    *offload.Cache // nil unless offload is on

	mode    config.XDPMode
	earlier Traces
	links   []fib.Link
	exits   *exits
	options xsk.Options
	log     *zap.Logger
}

// Open loads the programs for the links, which an earlier fwd may have left
// its traces on. Traffic is untouched until Attach.
func Open(cfg *config.Dataplane, links []fib.Link, earlier Traces, log *zap.Logger) (*Set, error) {
	s := &Set{log: log, mode: cfg.XDPMode, earlier: earlier, options: xsk.Options{BusyPoll: cfg.BusyPoll}}
	if err := s.open(cfg, links); err != nil {
		return nil, errors.Join(err, s.Release(), s.Close())
	}
	return s, nil
}

func (s *Set) open(cfg *config.Dataplane, links []fib.Link) (err error) {
	for _, link := range links {
		if int(link.Port) < len(s.Ports) {
			continue
		}
		port, err := inspect(link.Device(), s.earlier.of(link.Device().Index))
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
		if err := port.load(s.Steering); err != nil {
			return err
		}
	}
	return s.Follow(links)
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
	if s.links = links; s.exits != nil {
		s.exits.follow(links)
	}
	for _, link := range links {
		port, mtu := s.Ports[link.Port], link.Device().MTU
		if needsMultiBuffer(mtu) && !port.jumbo && !s.options.MultiBuffer && mtu != port.mtu {
			s.log.Warn("the MTU has outgrown the packet buffers; restart fwd to forward the larger frames",
				zap.String("interface", port.Name), zap.Int("mtu", mtu))
		}
		port.mtu = mtu
		macs := map[uint16][6]byte{}
		for _, other := range links {
			if other.Port == link.Port {
				macs[other.VLAN] = other.MAC
			}
		}
		if err := port.program.SetMACs(macs); err != nil {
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
		lost := w.Sockets.Losses()
		add("rx_ring_full", lost.RingFull)
		add("rx_failed", lost.Failed)
	}
	add("queue_unserved", s.Steering.Lost(steer.Unserved))
}

// Close lets go of the sockets and programs. No worker may be running. The
// programs stay attached unless Release came first.
func (s *Set) Close() (err error) {
	if s.exits != nil {
		s.exits.close()
	}
	for _, port := range s.Ports {
		if port.program != nil {
			err = errors.Join(err, port.program.Close())
		}
	}
	s.Unbind()
	if s.Steering != nil {
		s.Steering.Close()
	}
	return err
}
