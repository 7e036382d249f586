package backendhost

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/sys/host"
)

const (
	loopback         = "lo"
	infiniteLifetime = -1
)

// address is a /32 or /128 address on an interface. It is added so that the kernel
// never chooses it as the source of the host's own connections, because their replies
// would go to the balancer.
type address struct {
	Interface string     `json:"interface"`
	Addr      netip.Addr `json:"addr"`
}

func (a *address) String() string { return fmt.Sprintf("address %s on %s", a.Addr, a.Interface) }

func (a *address) satisfied() (present bool, err error) {
	err = withLink(a.Interface, func(link netlink.Link) error {
		addrs, err := addressesOf(link, 0)
		present = slices.Contains(addrs, a.Addr)
		return err
	})
	return present, err
}

func (a *address) apply() error {
	addr := &netlink.Addr{IPNet: netlink.NewIPNet(a.Addr.AsSlice()), Scope: unix.RT_SCOPE_HOST}
	if a.Addr.Is6() {
		addr = &netlink.Addr{IPNet: addr.IPNet, Flags: unix.IFA_F_NODAD, ValidLft: infiniteLifetime, PreferedLft: 0}
	}
	err := withLink(a.Interface, func(link netlink.Link) error {
		err := netlink.AddrAdd(link, addr)
		if err == nil {
			host.AwaitLocal(link, a.Addr)
		}
		return err
	})
	if a.Addr.Is6() && errors.Is(err, unix.EACCES) {
		return fmt.Errorf("IPv6 is disabled: set net.ipv6.conf.%s.disable_ipv6=0", a.Interface)
	}
	return err
}

func (a *address) revert() error {
	if present, err := a.satisfied(); !present {
		return err
	}
	return withLink(a.Interface, func(link netlink.Link) error {
		return netlink.AddrDel(link, &netlink.Addr{IPNet: netlink.NewIPNet(a.Addr.AsSlice())})
	})
}

func (a *address) commands() (apply, revert []command) {
	where := command{netip.PrefixFrom(a.Addr, a.Addr.BitLen()).String(), "dev", a.Interface}
	how := command{"scope", "host"}
	if a.Addr.Is6() {
		how = command{"nodad", "preferred_lft", "0"}
	}
	return []command{slices.Concat(command{"ip", "address", "add"}, where, how)},
		[]command{slices.Concat(command{"ip", "address", "del"}, where)}
}

// addressesOf lists an interface's global unicast addresses. It leaves out the IPv6
// addresses that have any of skipFlags.
func addressesOf(link netlink.Link, skipFlags int) (addrs []netip.Addr, err error) {
	all, err := retryDump(func() ([]netlink.Addr, error) { return netlink.AddrList(link, netlink.FAMILY_ALL) })
	if err != nil {
		return nil, fmt.Errorf("list the addresses of %s: %w", link.Attrs().Name, err)
	}
	for _, entry := range all {
		addr, _ := netip.AddrFromSlice(entry.IP)
		addr = addr.Unmap()
		if addr.IsGlobalUnicast() && (addr.Is4() || entry.Flags&skipFlags == 0) {
			addrs = append(addrs, addr)
		}
	}
	return addrs, nil
}
