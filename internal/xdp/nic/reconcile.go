package nic

import (
	"cmp"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/sys/concurrent"
)

const (
	// pollInterval is how soon a change is noticed for which the kernel sends no
	// notification, such as a new number of queues.
	pollInterval = 500 * time.Millisecond
	// minInterval limits the rate of reconciles on a host whose other interfaces keep
	// changing.
	minInterval = 10 * time.Millisecond
)

// Start attaches the programs and binds the sockets, and then watches the interfaces
// until Close. If timeout is positive and passes first, Start returns nil and the work
// goes on. Status has a fault until it is done.
func (s *Set) Start(timeout time.Duration) error {
	s.mu.Lock()
	s.updateEgressLocked() // the workers learn their CPUs
	s.mu.Unlock()
	var timedOut <-chan time.Time
	if timeout > 0 {
		timedOut = time.After(timeout)
	}
	first, gaveUp := make(chan error), make(chan struct{})
	s.goroutines.Go(func() {
		err := s.detachLeftovers()
		if err == nil {
			err = s.reconcile()
		}
		select {
		case first <- err:
			if err != nil {
				return
			}
		case <-gaveUp:
		}
		s.watch()
	})
	select {
	case err := <-first:
		return err
	case <-timedOut:
		close(gaveUp)
		return nil
	}
}

func (s *Set) watch() {
	changes := s.kernel.subscribe(&s.goroutines)
	for concurrent.Sleep(s.running, pollInterval, changes) {
		_ = s.reconcile() // Status reports the faults
		time.Sleep(minInterval)
	}
}

// reconcile makes the programs and the sockets match the devices' current state. A
// fault on one device does not keep the others from being served.
func (s *Set) reconcile() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.readTopologyLocked(); err != nil {
		return err
	}
	if !s.suspended {
		s.ensureGuardsLocked()
		attached := s.attachAllLocked()
		if attached {
			// Some drivers report more XDP features once they have a program.
			if err := s.readTopologyLocked(); err != nil {
				return err
			}
			s.attachAllLocked()
		}
		s.bindLocked()
		s.releaseUnusedDevicesLocked()
	}
	s.updateEgressLocked()
	s.countDropsLocked()
	s.publishLocked(s.bindFailure.err)
	return cmp.Or(s.firstFaultLocked(), s.bindFailure.err)
}

func (s *Set) readTopologyLocked() error {
	now, err := s.kernel.readTopology(s.topology.links)
	if err != nil {
		s.log.Warn("cannot read the interfaces; forwarding by what was last known", zap.Error(err))
		return err
	}
	s.topology = now
	return nil
}

// Suspend stops changing the programs and the sockets, so that a successor can take
// them over. Egress still follows the state of a bond's members.
func (s *Set) Suspend() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.suspended = true
}

// Resume ends a suspension, and takes the devices back from a successor that failed.
func (s *Set) Resume() error {
	s.mu.Lock()
	err := s.readTopologyLocked()
	for _, d := range s.topology.devices {
		if a := s.attachments[d.Index]; a != nil && a.attached {
			a.predecessor = d.XDP.ID
		}
	}
	s.suspended = false
	s.mu.Unlock()
	return cmp.Or(err, s.reconcile())
}
