package decap

import (
	"fmt"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

	"example.com/fwd/internal/hostnet/tc"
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
	// Take the first free priority, because an earlier filter could end the chain.
	priority := uint16(1)
	for slices.Contains(others, priority) {
		priority++
	}
	filter.FilterAttrs = tc.Ingress(link.Attrs().Index, 1, priority)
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
	return tc.DeleteFilter(ours)
}

// filters returns our ingress filter, or nil, and the priorities of the others.
func filters(link netlink.Link) (ours *netlink.BpfFilter, others []uint16, err error) {
	ours, others, err = tc.FindFilter(link.Attrs().Index, func(name string) bool { return strings.HasPrefix(name, namePrefix) })
	if err != nil {
		return nil, nil, fmt.Errorf("list the filters of %s: %w", link.Attrs().Name, err)
	}
	return ours, others, nil
}
