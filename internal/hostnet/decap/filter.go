package decap

import (
	"fmt"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const namePrefix = "fwd-decap-"

// Attach puts the decapsulator on an Ethernet interface that has a clsact or
// ingress qdisc, or replaces it there without losing a packet.
func Attach(link netlink.Link, rules []Rule) error {
	ours, others, err := filters(link)
	if err != nil {
		return err
	}
	program, err := load(rules)
	if err != nil {
		return err
	}
	defer program.Close()
	filter := &netlink.BpfFilter{Fd: program.FD(), Name: filterName(rules), DirectAction: true}
	if ours != nil {
		filter.FilterAttrs = ours.FilterAttrs
		return netlink.FilterReplace(filter)
	}
	// The earliest priority that is free: another filter may end the chain.
	priority := uint16(1)
	for slices.Contains(others, priority) {
		priority++
	}
	filter.FilterAttrs = netlink.FilterAttrs{
		LinkIndex: link.Attrs().Index, Parent: netlink.HANDLE_MIN_INGRESS,
		Handle: 1, Priority: priority, Protocol: unix.ETH_P_ALL,
	}
	return netlink.FilterAdd(filter)
}

// Attached reports whether an interface has this decapsulator with exactly these rules.
func Attached(link netlink.Link, rules []Rule) (bool, error) {
	ours, _, err := filters(link)
	return ours != nil && ours.Name == filterName(rules), err
}

// Detach removes the decapsulator, if it is there, and no other filter.
func Detach(link netlink.Link) error {
	ours, _, err := filters(link)
	if ours == nil {
		return err
	}
	return netlink.FilterDel(&netlink.BpfFilter{FilterAttrs: ours.FilterAttrs, Fd: -1})
}

// filters returns our ingress filter, or nil, and the priorities of the others.
func filters(link netlink.Link) (ours *netlink.BpfFilter, others []uint16, err error) {
	all, err := netlink.FilterList(link, netlink.HANDLE_MIN_INGRESS)
	if err != nil {
		return nil, nil, fmt.Errorf("list the filters of %s: %w", link.Attrs().Name, err)
	}
	for _, filter := range all {
		if bpf, ok := filter.(*netlink.BpfFilter); ok && strings.HasPrefix(bpf.Name, namePrefix) {
			ours = bpf
		} else {
			others = append(others, filter.Attrs().Priority)
		}
	}
	return ours, others, nil
}
