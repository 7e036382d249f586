package orders

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"example.com/fwd/internal/sys/atomicfile"
	"example.com/fwd/internal/sys/concurrent"
)

const (
	// saveTimeout is how long anybody waits for a save.
	saveTimeout = 3 * time.Second
	// retryInterval is how often a failed save is repeated, and Lost brought up to date.
	retryInterval = 5 * time.Second
	// lockName is locked from a process's first save to its last, so that a predecessor's
	// slow write cannot land on top of its successor's.
	lockName     = "orders.lock"
	lockInterval = 10 * time.Millisecond
)

var errSlow = fmt.Errorf("state_dir has not finished a write in %s", saveTimeout)

// saving is the state of a Store's files.
type saving struct {
	dir                   string
	warn                  func(message string, cause error)
	wake, closing, closed chan struct{}
	closeOnce             sync.Once

	// These belong to Open, and then to the saver.
	released []Order  // from the first release's files
	damaged  []string // files to set aside
	rewrite  bool     // the files are not as a save would leave them
	lock     *os.File

	// The Store's mutex guards these.
	exporting    bool
	tried        int           // the revision of the latest finished attempt
	attempted    chan struct{} // closed and replaced after each attempt
	waitingSince time.Time     // since when a later revision has waited
	failure      error         // of that attempt
	lost         error
}

// StartSaving saves the store now and after each change, on a goroutine of its own, until
// Close. Call it once this process owns state_dir.
func (s *Store) StartSaving() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.released, s.waitingSince = nil, time.Now()
	if s.rewrite {
		s.changedLocked()
	}
	go s.saveUntilClosed()
}

// Close saves what is left, and leaves the files to the next process. The store goes on in
// memory. Close may be called again.
func (s *Store) Close() { s.closeOnce.Do(s.close) }

func (s *Store) close() {
	close(s.closing)
	select {
	case <-s.closed:
	case <-time.After(saveTimeout):
	}
	if err := s.Unsaved(); err != nil {
		s.warn("this process leaves orders unsaved", err)
	}
}

// Await waits until the orders so far are saved, or returns why they are not. After an
// earlier failure it has the save tried again.
func (s *Store) Await() error {
	s.mu.Lock()
	if s.failure != nil {
		s.changedLocked()
	}
	wanted := s.revision
	s.mu.Unlock()
	timeout := time.After(saveTimeout)
	for {
		s.mu.Lock()
		tried, failure, attempted := s.tried, s.failure, s.attempted
		s.mu.Unlock()
		if tried >= wanted {
			return failure
		}
		select {
		case <-attempted:
		case <-timeout:
			return errSlow
		}
	}
}

// Export has the store saved in the first release's files and not its own, or undoes that. It
// then waits like Await.
func (s *Store) Export(on bool) error {
	s.mu.Lock()
	s.exporting = on
	s.changedLocked()
	s.mu.Unlock()
	return s.Await()
}

// Unsaved says why a restart would not find the orders as they are, or returns nil. A save
// that is under way counts only once it is overdue.
func (s *Store) Unsaved() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	cause := s.failure
	if cause == nil && s.tried < s.revision && time.Since(s.waitingSince) >= saveTimeout {
		cause = errSlow
	}
	if cause == nil {
		return nil
	}
	return fmt.Errorf("a restart would undo the latest changes to drains and blocks: %w; make room in state_dir, or mend it", cause)
}

// Lost says that saved orders could not be read, or returns nil.
func (s *Store) Lost() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.lost
}

func (s *Store) requestSaveLocked() {
	if s.revision == s.tried+1 {
		s.waitingSince = time.Now()
	}
	concurrent.Notify(s.wake)
}

func (s *Store) saveUntilClosed() {
	defer close(s.closed)
	defer func() { _ = s.lock.Close() }() // it may be nil
	ticker := time.NewTicker(retryInterval)
	defer ticker.Stop()
	for {
		select {
		case <-s.wake:
		case <-ticker.C:
		case <-s.closing:
			s.attempt()
			return
		}
		s.attempt()
	}
}

// attempt saves the store if it needs that, and publishes the result.
func (s *Store) attempt() {
	start := time.Now()
	s.mu.Lock()
	revision, exporting, failure, lost := s.revision, s.exporting, s.failure, s.lost
	due := failure != nil || s.tried < revision
	s.mu.Unlock()
	var err error
	if due {
		s.forgetTombstones(start)
		err = s.save(exporting)
	}
	if err != nil && failure == nil {
		s.warn("cannot save the drains and blocks; retrying", err)
	}
	if lost != nil {
		lost = s.findLosses()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.tried, s.failure, s.lost, s.waitingSince = revision, err, lost, time.Now()
	close(s.attempted)
	s.attempted = make(chan struct{})
}

// save removes the files of one format only when those of the other are complete, so a crash
// at any point leaves every order in one of them.
func (s *Store) save(exporting bool) error {
	encode := encode
	if exporting {
		encode = encodeReleased
	}
	files, err := encode(s.All())
	if err := cmp.Or(err, s.takeLock()); err != nil {
		return err
	}
	if err := s.setDamagedAside(); err != nil {
		return err
	}
	names := slices.Sorted(maps.Keys(files))
	for _, name := range names {
		if files[name] != nil {
			if err := atomicfile.WriteFile(s.path(name), files[name]); err != nil {
				return err
			}
		}
	}
	for _, name := range names {
		if files[name] == nil {
			if err := os.Remove(s.path(name)); err != nil && !missing(err) {
				return err
			}
		}
	}
	return nil
}

func (s *Store) takeLock() error {
	if s.lock != nil {
		return nil
	}
	if err := os.MkdirAll(s.dir, 0o700); err != nil {
		return err
	}
	lock, err := os.OpenFile(s.path(lockName), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	for start := time.Now(); time.Since(start) < saveTimeout; time.Sleep(lockInterval) {
		// Where files cannot be locked, the orders are saved all the same.
		if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); !errors.Is(err, syscall.EWOULDBLOCK) {
			s.lock = lock
			return nil
		}
	}
	return errors.Join(errors.New("the process before this one is still writing to state_dir"), lock.Close())
}

// setDamagedAside reads each file again, since a predecessor may have replaced it after Open.
func (s *Store) setDamagedAside() error {
	for ; len(s.damaged) > 0; s.damaged = s.damaged[1:] {
		name := s.damaged[0]
		if _, err := s.read(name, decode); err == nil || missing(err) {
			continue
		}
		aside, err := atomicfile.SetAside(s.path(name), time.Now())
		if err != nil {
			return err
		}
		s.warn("the unusable file is now "+aside+"; the node is degraded until that is deleted", nil)
	}
	return nil
}

// AwaitSaved is Await for a command that has had the given effect, which its error names.
func (s *Store) AwaitSaved(effect string) error {
	if err := s.Await(); err != nil {
		return fmt.Errorf("%s, but a restart would undo that: %w; make room in state_dir or mend it, and fwd saves the change by itself", effect, err)
	}
	return nil
}
