package nic

import (
	"errors"
	"fmt"
	"slices"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/fib"
)

// stripsTags is the kernel's name for what `ethtool -K` calls rxvlan.
const stripsTags = "rx-vlan-hw-parse"

// exposeTags has the ports leave VLAN tags in their frames. XDP cannot see a tag
// that the device has stripped, and would take the frame for an untagged one, so
// this matters even for VLANs that are not ours.
func (s *Set) exposeTags(links []fib.Link) error {
	devices, err := netlink.LinkList()
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return fmt.Errorf("list interfaces: %w", err)
	}
	for number, port := range s.Ports {
		needed := slices.ContainsFunc(links, func(l fib.Link) bool { return int(l.Port) == number && l.VLAN != 0 })
		if !needed && !slices.ContainsFunc(devices, port.isParentOf) {
			continue
		}
		if port.veth {
			s.log.Warn("a veth hides the VLAN tags that its peer adds by offload, and such frames count as untagged; "+
				"unless that is done, run `ethtool -K PEER txvlan off` on the other end", zap.String("interface", port.Name))
			continue
		}
		switch err := port.stopTagStripping(); {
		case err != nil && needed:
			return fmt.Errorf("interface %s strips VLAN tags before XDP sees them, and `ethtool -K %[1]s rxvlan off` fails (%w); "+
				"give fwd untagged interfaces, or a device on which that works", port.Name, err)
		case err != nil:
			s.log.Warn("the device strips VLAN tags and cannot stop, so frames of its VLANs count as untagged",
				zap.String("interface", port.Name), zap.Error(err))
		case port.strippedTags:
			s.log.Info("turned rx-vlan-offload off until fwd stops", zap.String("interface", port.Name))
		}
	}
	return nil
}

func (p *Port) isParentOf(device netlink.Link) bool {
	return device.Type() == "vlan" && device.Attrs().ParentIndex == p.ifindex && device.Attrs().NetNsID < 0
}

func (p *Port) stopTagStripping() (err error) {
	changed, err := setFeature(p.ifindex, stripsTags, false)
	p.strippedTags = p.strippedTags || changed // an earlier fwd may have done it
	return err
}

func restoreTagStripping(ifindex int, name string) error {
	if _, err := setFeature(ifindex, stripsTags, true); err != nil && !errors.Is(err, unix.ENODEV) {
		return fmt.Errorf("interface %s: %w; run `ethtool -K %[1]s rxvlan on`", name, err)
	}
	return nil
}

// setFeature switches an offload, and reports whether that was a change.
func setFeature(ifindex int, feature string, on bool) (changed bool, err error) {
	device, err := netlink.LinkByIndex(ifindex) // it may have been renamed
	if errors.As(err, &netlink.LinkNotFoundError{}) {
		return false, unix.ENODEV
	} else if err != nil {
		return false, err
	}
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return false, err
	}
	defer tool.Close()
	name := device.Attrs().Name
	features, err := tool.Features(name)
	if err != nil || features[feature] == on {
		return false, err
	}
	if err := tool.Change(name, map[string]bool{feature: on}); err != nil {
		return false, err
	}
	// The kernel ignores a request that the driver cannot meet.
	if features, err = tool.Features(name); err == nil && features[feature] != on {
		err = fmt.Errorf("%s is fixed", feature)
	}
	return err == nil, err
}
