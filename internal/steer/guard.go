package steer

import (
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
)

// Guard keeps our traffic from the kernel's stack on one interface, whatever
// becomes of the XDP programs, until it is closed or the process ends. The
// methods of a nil Guard do nothing.
type Guard struct{ link link.Link }

// Guard attaches one. Before Linux 6.6 the error is ebpf.ErrNotSupported.
func (s *Steering) Guard(ifindex int) (*Guard, error) {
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
	if err != nil {
		return nil, err
	}
	return &Guard{attached}, nil
}

// Fallen reports whether its interface was deleted. Another may have the same index by now.
func (g *Guard) Fallen() bool {
	if g == nil {
		return false
	}
	info, err := g.link.Info()
	return err == nil && info.TCX().Ifindex == 0
}

// Close detaches it.
func (g *Guard) Close() {
	if g != nil {
		_ = g.link.Close() // fails only for a closed descriptor
	}
}
