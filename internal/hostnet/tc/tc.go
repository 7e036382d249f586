// Package tc manages the clsact qdisc and the BPF filters on its ingress hook.
// The backend's decapsulator is such a filter, and so is the balancer's guard
// on kernels without tcx.
package tc

import (
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Clsact describes the clsact qdisc of an interface.
func Clsact(ifindex int) netlink.Qdisc {
	return &netlink.GenericQdisc{QdiscType: "clsact", QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: ifindex, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT,
	}}
}

// DeleteClsactIfUnused deletes an interface's clsact qdisc, unless it has a
// filter on either hook.
func DeleteClsactIfUnused(ifindex int) error {
	for _, hook := range []uint32{netlink.HANDLE_MIN_INGRESS, netlink.HANDLE_MIN_EGRESS} {
		if filters, err := list(ifindex, hook); err != nil || len(filters) > 0 {
			return err
		}
	}
	return netlink.QdiscDel(Clsact(ifindex))
}

// Ingress returns the attributes of an ingress filter that sees every protocol.
func Ingress(ifindex int, handle uint32, priority uint16) netlink.FilterAttrs {
	return netlink.FilterAttrs{LinkIndex: ifindex, Parent: netlink.HANDLE_MIN_INGRESS, Handle: handle, Priority: priority, Protocol: unix.ETH_P_ALL}
}

// FindFilter returns the BPF ingress filter whose name matches, or nil, and the
// priorities of the other ingress filters.
func FindFilter(ifindex int, matches func(name string) bool) (found *netlink.BpfFilter, others []uint16, err error) {
	all, err := list(ifindex, netlink.HANDLE_MIN_INGRESS)
	for _, filter := range all {
		if bpf, ok := filter.(*netlink.BpfFilter); ok && matches(bpf.Name) {
			found = bpf
		} else {
			others = append(others, filter.Attrs().Priority)
		}
	}
	return found, others, err
}

// DeleteFilter deletes a filter that FindFilter returned.
func DeleteFilter(filter *netlink.BpfFilter) error {
	return netlink.FilterDel(&netlink.BpfFilter{FilterAttrs: filter.FilterAttrs, Fd: -1}) // -1 sends no program
}

func list(ifindex int, hook uint32) ([]netlink.Filter, error) {
	return netlink.FilterList(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: ifindex}}, hook)
}
