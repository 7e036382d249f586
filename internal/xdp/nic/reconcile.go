package nic

import (
	"cmp"
	"time"

	"go.uber.org/zap"
)

const (
	// pollInterval is how soon a change is seen of which the kernel tells nobody,
	// such as another number of queues.
	pollInterval = 500 * time.Millisecond
	// restTime bounds the work on a host whose other interfaces keep changing.
	restTime = 10 * time.Millisecond
)

// Start attaches and binds, and then follows the interfaces until Close. If that
// takes longer than a patience other than 0, it returns without an error, and the
// report has a fault until the work is done.
func (s *Set) Start(patience time.Duration) error {
	s.mutex.Lock()
	s.route() // the workers learn their CPUs
	s.mutex.Unlock()
	var impatient <-chan time.Time
	if patience > 0 {
		impatient = time.After(patience)
	}
	first, gaveUp := make(chan error), make(chan struct{})
	s.following.Go(func() {
		err := s.removeUnused()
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
		s.follow()
	})
	select {
	case err := <-first:
		return err
	case <-impatient:
		close(gaveUp)
		return nil
	}
}

func (s *Set) follow() {
	changes, ticker := s.kernel.subscribe(&s.following), time.NewTicker(pollInterval)
	defer ticker.Stop()
	for {
		select {
		case <-s.stop:
			return
		case <-changes:
		case <-ticker.C:
		}
		_ = s.reconcile() // the report has its faults
		time.Sleep(restTime)
	}
}

// reconcile makes the programs and the sockets fit the devices as they now are.
// A fault of one device does not keep the others from being served.
func (s *Set) reconcile() error {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if err := s.survey(); err != nil {
		return err
	}
	if !s.suspended {
		s.guard()
		if s.attachAll() {
			// A driver says more of what it can do once it has a program.
			if err := s.survey(); err != nil {
				return err
			}
			s.attachAll()
		}
		s.bind()
		s.forgetDeparted()
	}
	s.route()
	s.countLosses()
	s.publish(s.bindFailure.err)
	for _, link := range s.topology.links {
		if fault := s.faultOf(link.Port); fault != nil {
			return fault
		}
	}
	return s.bindFailure.err
}

func (s *Set) survey() error {
	now, err := s.kernel.survey(s.topology.links)
	if err != nil {
		s.log.Warn("cannot read the interfaces; forwarding by what was last known", zap.Error(err))
		return err
	}
	s.topology = now
	return nil
}

// Suspend leaves the programs and the sockets as they are, for a successor to take.
// Sending still follows a bond's members.
func (s *Set) Suspend() {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	s.suspended = true
}

// Reclaim ends a suspension. It takes the devices back from a successor that failed.
func (s *Set) Reclaim() error {
	s.mutex.Lock()
	err := s.survey()
	for _, d := range s.topology.devices {
		if a := s.attachments[d.Index]; a != nil && a.attached {
			a.predecessor = d.XDP.ID
		}
	}
	s.suspended = false
	s.mutex.Unlock()
	return cmp.Or(err, s.reconcile())
}
