package steer

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	filterName     = "fwd-guard"
	filterPriority = 0xfd00
	// A filter's handle tells whoever removes it whether the qdisc was made for it.
	onOurQdisc, onTheirQdisc = 1, 2
)

// filterGuard is a Guard for kernels that have only the classic tc hook.
type filterGuard struct{ ifindex, program int }

func clsact(ifindex int) netlink.Qdisc {
	return &netlink.GenericQdisc{QdiscType: "clsact", QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: ifindex, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT,
	}}
}

func filtersOf(ifindex int, hook uint32) []netlink.Filter {
	filters, _ := netlink.FilterList(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: ifindex}}, hook) // none, if the interface has gone
	return filters
}

func findFilter(ifindex int) *netlink.BpfFilter {
	for _, filter := range filtersOf(ifindex, netlink.HANDLE_MIN_INGRESS) {
		if found, ok := filter.(*netlink.BpfFilter); ok && found.Name == filterName {
			return found
		}
	}
	return nil
}

// attachFilter replaces an earlier fwd's filter in one step.
func attachFilter(ifindex int, program *ebpf.Program) (Guard, error) {
	handle := uint32(onOurQdisc)
	if earlier := findFilter(ifindex); earlier != nil {
		handle = earlier.Handle
	} else if err := netlink.QdiscAdd(clsact(ifindex)); errors.Is(err, unix.EEXIST) {
		handle = onTheirQdisc
	} else if err != nil {
		return nil, fmt.Errorf("add a clsact qdisc, which needs the module sch_ingress: %w", err)
	}
	info, err := program.Info()
	if err != nil {
		return nil, err
	}
	err = netlink.FilterReplace(&netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: ifindex, Parent: netlink.HANDLE_MIN_INGRESS, Handle: handle, Priority: filterPriority, Protocol: unix.ETH_P_ALL},
		Fd:          program.FD(), Name: filterName, DirectAction: true,
	})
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

// Close leaves a successor's filter.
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
	found.Fd = -1 // none is to be sent
	err := netlink.FilterDel(found)
	if err == nil && found.Handle == onOurQdisc && filtersOf(ifindex, netlink.HANDLE_MIN_INGRESS) == nil && filtersOf(ifindex, netlink.HANDLE_MIN_EGRESS) == nil {
		err = netlink.QdiscDel(clsact(ifindex))
	}
	if err != nil {
		return fmt.Errorf("remove the tc filter %s: %w", filterName, err)
	}
	return nil
}
