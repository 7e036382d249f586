package backendhost

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"

	"github.com/cespare/xxhash/v2"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// driver is a type of tunnel device, as `ip link` names it.
type driver string

const (
	driverIPIP   driver = "ipip"   // IPv4 in IPv4
	driverSIT    driver = "sit"    // IPv6 in IPv4
	driverIP6Tnl driver = "ip6tnl" // either in IPv6
	driverGRE    driver = "gre"
	driverIP6GRE driver = "ip6gre"
)

// drivers has each driver's kernel module, and the fallback device that the module
// creates, which accepts packets from any sender.
var drivers = map[driver]struct{ module, fallback string }{
	driverIPIP:   {"ipip", "tunl0"},
	driverSIT:    {"sit", "sit0"},
	driverIP6Tnl: {"ip6_tunnel", "ip6tnl0"},
	driverGRE:    {"ip_gre", "gre0"},
	driverIP6GRE: {"ip6_gre", "ip6gre0"},
}

// driverFor chooses the type of device. GUE uses those of IPIP, because the GUE port
// passes its packets on to them.
func driverFor(mode Mode, outer, inner netip.Addr) driver {
	switch {
	case mode == GRE && outer.Is4():
		return driverGRE
	case mode == GRE:
		return driverIP6GRE
	case outer.Is6():
		return driverIP6Tnl
	case inner.Is4():
		return driverIPIP
	}
	return driverSIT
}

// deviceMTU is set only because the kernel might otherwise derive an MTU below 1280,
// which disables IPv6. It limits nothing, since the device only receives.
const deviceMTU = 1400

// placeholderAddr is put on each tunnel device, because even a loose rp_filter drops
// everything that arrives on an interface without an IPv4 address.
var placeholderAddr = netip.MustParseAddr("127.0.0.6")

// device is a kernel tunnel device. An unset endpoint matches any address. At least
// one is set, because the driver's fallback device is the one with neither.
type device struct {
	Driver driver     `json:"driver"`
	Local  netip.Addr `json:"local,omitzero"`
	Remote netip.Addr `json:"remote,omitzero"`
}

func (d *device) name() string {
	digest := xxhash.Sum64String(fmt.Sprint(d.Driver, " ", d.Local, " ", d.Remote))
	return fmt.Sprintf("fwd%s%016x", d.Driver, digest)[:unix.IFNAMSIZ-1]
}

func formatEndpoint(addr netip.Addr) string {
	if !addr.IsValid() {
		return "any"
	}
	return addr.String()
}

func (d *device) String() string {
	return fmt.Sprintf("%s device %s from %s to %s", d.Driver, d.name(), formatEndpoint(d.Remote), formatEndpoint(d.Local))
}

func (d *device) satisfied() (bool, error) { return isUp(d.name()), nil }

func isUp(name string) bool {
	link, err := netlink.LinkByName(name)
	return err == nil && link.Attrs().Flags&net.FlagUp != 0
}

func (d *device) link() netlink.Link {
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.MTU = d.name(), deviceMTU
	local, remote := net.IP(d.Local.AsSlice()), net.IP(d.Remote.AsSlice())
	switch d.Driver {
	case driverIPIP:
		return &netlink.Iptun{LinkAttrs: attrs, Local: local, Remote: remote, Proto: unix.IPPROTO_IPIP, PMtuDisc: 1}
	case driverSIT:
		return &netlink.Sittun{LinkAttrs: attrs, Local: local, Remote: remote, Proto: unix.IPPROTO_IPV6, PMtuDisc: 1}
	case driverIP6Tnl:
		return &netlink.Ip6tnl{LinkAttrs: attrs, Local: local, Remote: remote} // protocol 0 is both
	}
	if d.Driver == driverGRE && local == nil {
		local = net.IPv4zero // the netlink library chooses between gre and ip6gre by this address
	}
	return &netlink.Gretun{LinkAttrs: attrs, Local: local, Remote: remote, PMtuDisc: 1}
}

// settings returns the device's own settings, which disappear with it.
func (d *device) settings() []setting {
	if d.Driver == driverSIT {
		return nil
	}
	return []setting{looseRPFilter(d.name()), &address{d.name(), placeholderAddr}}
}

func (d *device) apply() error {
	if err := d.revert(); err != nil { // an existing device that is down may be half configured
		return err
	}
	switch err := netlink.LinkAdd(d.link()); {
	case errors.Is(err, unix.EEXIST):
		return errors.New("another device has the same ends: remove it, or use --decap bpf")
	case errors.Is(err, unix.EOPNOTSUPP):
		return fmt.Errorf("the kernel has no such driver: load the module %s, or use --decap bpf", drivers[d.Driver].module)
	case err != nil:
		return err
	}
	for _, s := range d.settings() {
		if err := s.apply(); err != nil {
			return fmt.Errorf("%s: %w", s, err)
		}
	}
	return withLink(d.name(), netlink.LinkSetUp)
}

func (d *device) revert() error { return withLink(d.name(), netlink.LinkDel) }

func (d *device) commands() (apply, revert []command) {
	add := command{"ip", "link", "add", "name", d.name(), "mtu", strconv.Itoa(deviceMTU), "type", string(d.Driver)}
	if d.Driver == driverIP6Tnl {
		add = append(add, "mode", "any")
	}
	apply = []command{slices.Concat(add, command{"local", formatEndpoint(d.Local), "remote", formatEndpoint(d.Remote)})}
	for _, s := range d.settings() {
		commands, _ := s.commands()
		apply = append(apply, commands...)
	}
	return append(apply, command{"ip", "link", "set", "dev", d.name(), "up"}), []command{{"ip", "link", "del", "dev", d.name()}}
}
