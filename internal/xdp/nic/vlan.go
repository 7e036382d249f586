package nic

import (
	"fmt"
	"slices"

	"go.uber.org/zap"

	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/hostnet/rtnl"
)

// vlanStripOffload is the kernel's name for what `ethtool -K` calls rxvlan.
const vlanStripOffload = "rx-vlan-hw-parse"

// disableVLANStrippingLocked makes a device leave VLAN tags in its frames. XDP cannot
// see a tag that the device has stripped, and would treat the frame as untagged, so
// this matters even for VLANs that fwd does not serve.
func (s *Set) disableVLANStrippingLocked(d *device, a *attachment) error {
	hasVLANs := slices.ContainsFunc(s.topology.all, func(i rtnl.Interface) bool { return i.Parent.Index == d.portInterface.Index })
	if !hasVLANs {
		return nil
	}
	first := !a.vlanChecked
	a.vlanChecked = true
	if d.Kind == "veth" {
		if first {
			s.log.Warn("a veth hides the VLAN tags that its peer adds by offload, and such frames count as untagged; "+
				"unless that is done, run `ethtool -K PEER txvlan off` on the other end", zap.String("interface", d.Name))
		}
		return nil
	}
	// Somebody may have turned stripping on again, so it is checked at every reconcile.
	changed, err := s.kernel.setOffload(d.Name, vlanStripOffload, false)
	switch {
	case changed:
		a.restoreVLANStripping = true
		s.hooks.Save(s.saveLocked())
		s.log.Info("turned rx-vlan-offload off until fwd stops", zap.String("interface", d.Name))
	case err != nil && s.topology.isTagged(d.port):
		return fmt.Errorf("interface %s strips VLAN tags before XDP sees them, and `ethtool -K %[1]s rxvlan off` fails (%w); "+
			"give fwd untagged interfaces, or a device on which that works", d.Name, err)
	case err != nil && first:
		s.log.Warn("the device strips VLAN tags and cannot stop, so frames of its VLANs count as untagged", zap.String("interface", d.Name), zap.Error(err))
	}
	return nil
}

func (t *topology) isTagged(port uint8) bool {
	return slices.ContainsFunc(t.links, func(l fib.Link) bool { return l.Port == port && l.VLAN != 0 })
}
