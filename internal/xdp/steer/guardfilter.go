package steer

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/hostnet/tc"
)

const (
	filterName     = "fwd-guard"
	filterPriority = 0xfd00
	// The filter's handle says whether fwd created the qdisc, and so should delete it.
	onOurQdisc, onTheirQdisc = 1, 2
)

// filterGuard is a Guard for kernels that have only the classic tc hook.
type filterGuard struct{ ifindex, program int }

func findFilter(ifindex int) *netlink.BpfFilter {
	found, _, _ := tc.FindFilter(ifindex, func(name string) bool { return name == filterName }) // nil if the interface has gone
	return found
}

// attachFilter replaces a previous process's filter atomically, if there is one.
func attachFilter(ifindex int, program *ebpf.Program) (Guard, error) {
	handle := uint32(onOurQdisc)
	if previous := findFilter(ifindex); previous != nil {
		handle = previous.Handle
	} else if err := netlink.QdiscAdd(tc.Clsact(ifindex)); errors.Is(err, unix.EEXIST) {
		handle = onTheirQdisc
	} else if err != nil {
		return nil, fmt.Errorf("add a clsact qdisc, which needs the module sch_ingress: %w", err)
	}
	info, err := program.Info()
	if err != nil {
		return nil, err
	}
	err = netlink.FilterReplace(&netlink.BpfFilter{FilterAttrs: tc.Ingress(ifindex, handle, filterPriority), Fd: program.FD(), Name: filterName, DirectAction: true})
	if err != nil {
		return nil, fmt.Errorf("add a tc filter, which needs the module cls_bpf: %w", err)
	}
	id, _ := info.ID() // known since Linux 4.13
	return filterGuard{ifindex, int(id)}, nil
}

func (g filterGuard) Detached() bool {
	found := findFilter(g.ifindex)
	return found == nil || found.Id != g.program
}

// Close removes the filter, unless a successor has replaced it.
func (g filterGuard) Close() error {
	if g.Detached() {
		return nil
	}
	return RemoveGuard(g.ifindex)
}

// RemoveGuard removes the filter that a fwd has left on an interface, if there is one.
func RemoveGuard(ifindex int) error {
	found := findFilter(ifindex)
	if found == nil {
		return nil
	}
	err := tc.DeleteFilter(found)
	if err == nil && found.Handle == onOurQdisc {
		err = tc.DeleteClsactIfUnused(ifindex)
	}
	if err != nil {
		return fmt.Errorf("remove the tc filter %s: %w", filterName, err)
	}
	return nil
}
