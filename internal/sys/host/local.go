package host

import (
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// AwaitLocal gives the kernel up to two seconds to start accepting packets for an
// address that was just added to a link. For IPv6 it does that in the background,
// and answers "no route" meanwhile.
func AwaitLocal(link netlink.Link, addr netip.Addr) {
	if addr.Is4() || link.Attrs().RawFlags&unix.IFF_LOWER_UP == 0 {
		return
	}
	for deadline := time.Now().Add(2 * time.Second); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		if routes, _ := netlink.RouteGet(addr.AsSlice()); len(routes) > 0 && routes[0].Type == unix.RTN_LOCAL {
			return
		}
	}
}
