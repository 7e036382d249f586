package hostaddr

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
)

// Check returns why Set would fail to add these addresses to those that it holds, as far as
// that can be foreseen. It changes nothing.
func (h *Holder) Check(addrs []netip.Addr) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	added := slices.DeleteFunc(slices.Clone(addrs), func(addr netip.Addr) bool {
		_, held := slices.BinarySearchFunc(h.wanted, addr, netip.Addr.Compare)
		return held
	})
	if len(added) == 0 {
		return nil
	}
	// Those that leave the configuration are held while they drain.
	if _, err := sortedHoldable(slices.Concat(h.wanted, added)); err != nil {
		return err
	}
	host, err := h.readAddressesLocked()
	if err != nil {
		return err
	}
	takesIPv6 := map[int]bool{}
	for _, link := range host.links {
		setting, _ := os.ReadFile("/proc/sys/net/ipv6/conf/" + link.Name + "/disable_ipv6") // if it is hidden, Set finds out
		takesIPv6[link.Index] = strings.TrimSpace(string(setting)) != "1"
	}
	for _, addr := range added {
		if addr.Is4() || host.foreign[addr] {
			continue
		}
		places, _ := host.place(addr)
		if len(places) > 0 && !slices.ContainsFunc(places, func(p placement) bool { return takesIPv6[p.ifindex] }) {
			return fmt.Errorf("cannot hold %s, because IPv6 is off on %s; clear the interface's disable_ipv6 sysctl", addr, h.interfaceNameLocked(places[0]))
		}
	}
	return nil
}
