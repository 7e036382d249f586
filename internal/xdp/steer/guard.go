package steer

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
)

// Guard is a tc ingress program that drops the claimed frames which have bypassed XDP
// on one interface. The kernel's stack would answer them with resets.
type Guard interface {
	// Detached reports whether the guard must be attached again. Its interface may have
	// been deleted, and another may have the same ifindex by now.
	Detached() bool
	Close() error
}

// Guard attaches a guard to an interface. From Linux 6.6 it is a tcx link, which ends
// with the process. Before that it is a tc filter, which stays after a crash until it
// is replaced or RemoveGuard is called.
func (s *Steering) Guard(ifindex int) (Guard, error) {
	if s.guard == nil {
		var loaded struct {
			Guard *ebpf.Program `ebpf:"guard"`
		}
		if err := s.spec.LoadAndAssign(&loaded, s.options()); err != nil {
			return nil, fmt.Errorf("load the guard: %w", err)
		}
		s.guard = loaded.Guard
	}
	attached, err := link.AttachTCX(link.TCXOptions{Interface: ifindex, Program: s.guard, Attach: ebpf.AttachTCXIngress})
	if errors.Is(err, ebpf.ErrNotSupported) {
		return attachFilter(ifindex, s.guard)
	} else if err != nil {
		return nil, err
	}
	return tcxGuard{attached}, nil
}

type tcxGuard struct{ link.Link }

func (g tcxGuard) Detached() bool {
	info, err := g.Info()
	return err == nil && info.TCX().Ifindex == 0
}
