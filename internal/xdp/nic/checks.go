package nic

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"

	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/hostnet/rtnl"
	"example.com/fwd/internal/sys/host"
	"example.com/fwd/internal/xdp/xsk"
)

// checkLink returns an error if the host has configured a link in a way that would
// lose traffic.
func (k *kernel) checkLink(t *topology, link fib.Link, portInterface *rtnl.Interface) error {
	return cmp.Or(rtnl.CheckVLAN(link, t.all), t.checkMaster(link), checkPort(portInterface), k.checkGRO(portInterface, t.all), k.checkARPFlux(t, portInterface))
}

// checkMaster refuses a member of a bond, bridge or the like, because the addresses,
// routes and neighbours belong to the master.
func (t *topology) checkMaster(link fib.Link) error {
	own, _ := rtnl.ByIndex(t.all, link.Index)
	master, enslaved := rtnl.ByIndex(t.all, own.Master)
	if !enslaved || master.Kind == "vrf" {
		return nil
	}
	remedy := "list " + master.Name + " in dataplane.interfaces instead"
	switch master.Kind {
	case "bridge":
		remedy += fmt.Sprintf(", which works by generic XDP, or for native XDP run `ip link set %s nomaster` and move the bridge's addresses and routes to it", link.Name)
	case "openvswitch":
		remedy = "list the switch's internal port in dataplane.interfaces instead"
	}
	return fmt.Errorf("interface %s belongs to %s, which gets its traffic; %s", link.Name, master.Name, remedy)
}

func checkPort(portInterface *rtnl.Interface) error {
	switch {
	case !portInterface.Ethernet:
		return fmt.Errorf("interface %s is not of type ether; list only Ethernet interfaces in dataplane.interfaces", portInterface.Name)
	case portInterface.Kind == "bond" && portInterface.Bond.Mode == rtnl.BalanceALB:
		return fmt.Errorf("bond %s is in mode balance-alb, which receives on addresses other than its own; use active-backup, 802.3ad or balance-xor", portInterface.Name)
	case portInterface.MTU > maxMTU:
		return fmt.Errorf("interface %s has an MTU of %d, which is more than AF_XDP can send; lower it to %d or less", portInterface.Name, portInterface.MTU, maxMTU)
	case portInterface.MTU > largeFrameMTU && !xsk.HasMultiBuffer():
		return fmt.Errorf("interface %s has an MTU of %d, which needs multi-buffer AF_XDP; use Linux 6.6 or later, or lower the MTU to %d", portInterface.Name, portInterface.MTU, largeFrameMTU)
	}
	return nil
}

// checkGRO refuses a stacked interface whose NICs merge packets by GRO, if the kernel
// lacks the multi-buffer AF_XDP to receive those.
func (k *kernel) checkGRO(portInterface *rtnl.Interface, all []rtnl.Interface) error {
	if !portInterface.Stacked || xsk.HasMultiBuffer() {
		return nil
	}
	for _, card := range lowerNICs(portInterface, all) {
		if k.offloads(card)["rx-gro"].Active {
			return fmt.Errorf("interface %s gets packets that %s has merged, which are too long for AF_XDP before Linux 6.6; run `ethtool -K %[2]s gro off`", portInterface.Name, card)
		}
	}
	return nil
}

func lowerNICs(upper *rtnl.Interface, all []rtnl.Interface) (names []string) {
	for _, lower := range all {
		switch {
		case lower.Master != upper.Index && lower.Index != upper.Lower:
		case lower.Stacked || lower.IsHashingBond():
			names = append(names, lowerNICs(&lower, all)...)
		default:
			names = append(names, lower.Name)
		}
	}
	return names
}

// checkARPFlux refuses a macvlan whose parent answers ARP for its addresses too,
// as Linux does by default. Clients would then be sent to the parent.
func (k *kernel) checkARPFlux(t *topology, macvlan *rtnl.Interface) error {
	parent, visible := rtnl.ByIndex(t.all, macvlan.Lower)
	listed := slices.ContainsFunc(t.links, func(l fib.Link) bool { return l.Index == parent.Index })
	if macvlan.Kind != "macvlan" || !visible || listed {
		return nil
	}
	const strict, loose = 1, 2
	pathFilter := ipv4Sysctl(parent.Name, "rp_filter")
	if ipv4Sysctl(parent.Name, "arp_ignore") != 0 || ipv4Sysctl(parent.Name, "arp_filter") != 0 || pathFilter == strict {
		return nil
	}
	// Even a loose rp_filter keeps an interface without an IPv4 address from answering.
	addresses, err := k.Addresses()
	if err == nil && pathFilter == loose && !slices.ContainsFunc(addresses, func(a rtnl.Address) bool { return a.Ifindex == parent.Index && a.Prefix.Addr().Is4() }) {
		return nil
	}
	return fmt.Errorf("interface %s answers ARP for the addresses of its macvlan %s, and would draw their traffic past fwd; run `sysctl -w net/ipv4/conf/%[1]s/arp_ignore=1`", parent.Name, macvlan.Name)
}

// ipv4Sysctl returns the effective value of a net.ipv4.conf setting: the higher of the
// interface's and that of "all".
func ipv4Sysctl(name, key string) (value int) {
	for _, scope := range []string{name, "all"} {
		text, _ := host.ReadValue("/proc/sys/net/ipv4/conf/" + scope + "/" + key)
		number, _ := strconv.Atoi(text)
		value = max(value, number)
	}
	return value
}
