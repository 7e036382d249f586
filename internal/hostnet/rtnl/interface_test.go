package rtnl

import (
	"testing"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/hostnet/fib"
)

// A netvsc cannot be emulated, so the test lists the interfaces that its driver creates.
func TestWhichInterfacesOnlyGenericXDPCanServe(t *testing.T) {
	named := func(ifindex int, name string) fib.Link { return fib.Link{Index: ifindex, Name: name} }
	vlan := func(ifindex int, name string, parent int) Interface {
		return Interface{Link: fib.Link{Index: ifindex, Name: name, VLAN: 10}, Kind: "vlan", Lower: parent, vlanProtocol: unix.ETH_P_8021Q}
	}
	all := []Interface{
		{Link: named(1, "netvsc")}, {Link: named(2, "vf"), Master: 1}, {Link: named(3, "netvsc alone")},
		{Link: named(4, "bond"), Kind: "bond", Bond: Bond{Mode: LACP}}, {Link: named(5, "member"), Master: 4},
		{Link: named(6, "bridge"), Kind: "bridge"},
		vlan(7, "netvsc.10", 1), vlan(8, "bond.10", 4), vlan(9, "bridge.10", 6),
	}
	resolveStacking(all)
	// The device that gets the program, and whether that is stacked.
	want := map[string]struct {
		device  string
		stacked bool
	}{
		"netvsc": {"netvsc", true}, "vf": {"vf", false}, "netvsc alone": {"netvsc alone", false},
		"bond": {"bond", false}, "member": {"member", false}, "bridge": {"bridge", true},
		"netvsc.10": {"netvsc.10", true}, "bond.10": {"bond", false}, "bridge.10": {"bridge.10", true},
	}
	for _, link := range all {
		device, _ := ByIndex(all, link.Device().Index)
		if w := want[link.Name]; device.Name != w.device || device.Stacked != w.stacked {
			t.Errorf("%s is served on %s, stacked = %t; want %+v", link.Name, device.Name, device.Stacked, w)
		}
	}
}
