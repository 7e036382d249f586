package lab

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/sys/host"
)

// Connect joins two hosts by a veth pair that has the given number of queues
// each way and the kernel's default offloads. It returns once the pair is up.
func Connect(a *Host, aName string, b *Host, bName string, queues int) error {
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.NumRxQueues, attrs.NumTxQueues = aName, queues, queues
	attrs.HardwareAddr = a.lab.NewMAC()
	// The kernel reports carrier up to a second late when both ends have the same index.
	attrs.Index = 1000 + int(a.lab.lastNumber.Add(1))
	veth := netlink.NewVeth(attrs)
	veth.PeerName, veth.PeerHardwareAddr = bName, a.lab.NewMAC()

	err := b.withNamespace(func(fd int) error {
		veth.PeerNamespace = netlink.NsFd(fd)
		return a.Do(func() error { return netlink.LinkAdd(veth) })
	})
	if err != nil {
		return fmt.Errorf("connect %s to %s by veth: %w", a.Name, b.Name, err)
	}
	if err := errors.Join(a.SetUp(aName), b.SetUp(bName)); err != nil {
		return err
	}
	return errors.Join(a.awaitCarrier(aName), b.awaitCarrier(bName))
}

// NewMAC returns an address that nothing else in the lab has.
func (l *Lab) NewMAC() net.HardwareAddr {
	n := l.lastNumber.Add(1)
	return net.HardwareAddr{0x02, 0, 0, byte(n >> 16), byte(n >> 8), byte(n)}
}

// WithLink runs f inside the host, with one of its interfaces.
func (h *Host) WithLink(name string, f func(netlink.Link) error) error {
	err := h.Do(func() error {
		link, err := netlink.LinkByName(name)
		if err != nil {
			return err
		}
		return f(link)
	})
	if err != nil {
		return fmt.Errorf("host %s, interface %s: %w", h.Name, name, err)
	}
	return nil
}

// SetUp brings an interface up.
func (h *Host) SetUp(name string) error { return h.WithLink(name, netlink.LinkSetUp) }

// SetDown takes an interface down. The kernel forgets its routes and IPv6 addresses.
func (h *Host) SetDown(name string) error { return h.WithLink(name, netlink.LinkSetDown) }

// SetMAC changes an interface's MAC address without announcing it to the neighbours.
func (h *Host) SetMAC(name string, mac net.HardwareAddr) error {
	return h.WithLink(name, func(link netlink.Link) error { return netlink.LinkSetHardwareAddr(link, mac) })
}

func (h *Host) awaitCarrier(name string) error {
	return Await(context.Background(), 10*time.Second, func() error {
		return h.WithLink(name, func(link netlink.Link) error {
			if link.Attrs().OperState != netlink.OperUp {
				return errors.New("no carrier")
			}
			return nil
		})
	})
}

// AddAddress gives an interface addresses, usable at once.
func (h *Host) AddAddress(name string, prefixes ...netip.Prefix) error {
	return h.WithLink(name, func(link netlink.Link) error {
		for _, prefix := range prefixes {
			if err := netlink.AddrAdd(link, &netlink.Addr{IPNet: IPNet(prefix), Flags: unix.IFA_F_NODAD}); err != nil {
				return fmt.Errorf("add address %s: %w", prefix, err)
			}
			if prefix.Addr().IsGlobalUnicast() {
				host.AwaitLocal(link, prefix.Addr())
			}
		}
		return nil
	})
}

// SetRoute adds or replaces the route to a prefix. Several gateways make an ECMP route.
func (h *Host) SetRoute(to netip.Prefix, via ...netip.Addr) error {
	route := &netlink.Route{Dst: IPNet(to.Masked())}
	for _, gateway := range via {
		route.MultiPath = append(route.MultiPath, &netlink.NexthopInfo{Gw: gateway.AsSlice()})
	}
	if len(via) == 1 {
		route.Gw, route.MultiPath = via[0].AsSlice(), nil
	}
	if err := h.Do(func() error { return netlink.RouteReplace(route) }); err != nil {
		return fmt.Errorf("host %s: route %s via %s: %w", h.Name, to, via, err)
	}
	return nil
}

// EnableForwarding makes the host a router for both families.
func (h *Host) EnableForwarding() error {
	return h.Sysctl("net.ipv4.ip_forward=1", "net.ipv6.conf.all.forwarding=1")
}

// IPNet converts a prefix for package netlink.
func IPNet(prefix netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: prefix.Addr().AsSlice(), Mask: net.CIDRMask(prefix.Bits(), prefix.Addr().BitLen())}
}
