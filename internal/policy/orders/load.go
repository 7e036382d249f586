package orders

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
)

// Open reads the orders in state_dir, with any of the first release's. It writes nothing until
// StartSaving. It cannot fail, because a balancer that does not start is worse than an order
// that must be given again: see Lost.
func Open(dir string, warn func(message string, cause error)) *Store {
	s := New()
	s.dir, s.warn = dir, warn
	s.wake, s.attempted, s.closing, s.closed = make(chan struct{}, 1), make(chan struct{}), make(chan struct{}), make(chan struct{})
	s.readOwn()
	for _, name := range []string{drainsName, blocksName} {
		all, err := s.read(name, decodeReleased)
		if err != nil && !missing(err) {
			s.noteDamage(name, err)
		}
		s.released = append(s.released, all...)
		s.rewrite = s.rewrite || !missing(err)
	}
	if info, err := os.Lstat(s.path(nodeDrainName)); err == nil {
		s.released = append(s.released, Order{Kind: NodeDrain, Version: info.ModTime().UnixMicro(), Since: info.ModTime()})
		s.rewrite = true
	}
	s.mergeLocked(s.released)
	s.lost = s.findLosses()
	return s
}

func (s *Store) readOwn() {
	first, firstErr := s.read(fileName, decode)
	second, secondErr := s.read(copyName, decode)
	s.mergeLocked(first)
	differ := s.mergeLocked(second) || !slices.EqualFunc(first, second, func(a, b Order) bool { return compare(a, b) == 0 })
	for name, err := range map[string]error{fileName: firstErr, copyName: secondErr} {
		switch {
		case err == nil || missing(err):
		case firstErr == nil || secondErr == nil:
			s.warn(s.path(name)+" is unusable, and its twin stands in", err)
		default:
			s.noteDamage(name, err)
		}
		differ = differ || err != nil && !missing(err)
	}
	s.rewrite = differ
}

func (s *Store) path(name string) string { return filepath.Join(s.dir, name) }

func (s *Store) read(name string, decode func([]byte) ([]Order, error)) ([]Order, error) {
	data, err := os.ReadFile(s.path(name))
	if err != nil {
		return nil, err
	}
	all, err := decode(data)
	if err != nil {
		return nil, err
	}
	return all, nil
}

func missing(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR)
}

func (s *Store) noteDamage(name string, cause error) {
	s.warn(s.path(name)+" is unusable, so what it held is lost: drain and block again", cause)
	s.damaged = append(s.damaged, name)
}

// findLosses looks for unusable files. One that has been set aside counts until the operator
// deletes it, so that no restart or upgrade hides the loss.
func (s *Store) findLosses() error {
	names := slices.Clone(s.damaged)
	entries, _ := os.ReadDir(s.dir) // a folder that cannot be read shows in the files' errors
	for _, entry := range entries {
		name, _, aside := strings.Cut(entry.Name(), ".unreadable-")
		if aside && slices.Contains([]string{fileName, copyName, drainsName, blocksName}, name) {
			names = append(names, entry.Name())
		}
	}
	if len(names) == 0 {
		return nil
	}
	return fmt.Errorf("drains or blocks were lost with a damaged file; give them again, and then delete %s in %s", strings.Join(names, " and "), s.dir)
}

// InheritReleased makes the store hold just what a predecessor of the first release obeys: the
// drains of its manifest, and the rest from its files. Call it before StartSaving.
func (s *Store) InheritReleased(drains []ReleasedDrain) {
	fromFiles := slices.DeleteFunc(s.released, func(o Order) bool { return o.Kind == Drain })
	s.Replace(append(fromFiles, releasedFile{Drains: drains}.orders()...))
}
