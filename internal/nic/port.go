package nic

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/fib"
	"example.com/fwd/internal/packet"
	"example.com/fwd/internal/steer"
	"example.com/fwd/internal/xsk"
)

const (
	largestPlainMTU = xsk.FramePayload - packet.EthernetSize - packet.VLANTagSize
	largestMTU      = xsk.MaxPacket - packet.EthernetSize - packet.VLANTagSize
)

var jumboRemedy = fmt.Sprintf("an MTU above %d needs multi-buffer AF_XDP, so use Linux 6.6 or later, or lower the MTU", largestPlainMTU)

func needsMultiBuffer(mtu int) bool { return mtu > largestPlainMTU }

// Port is one device whose queues we serve, for itself or for its VLANs.
type Port struct {
	Name   string
	Queues int // that receive
	// TwoWayQueues is how many of them also send. A socket on one of the others
	// binds and receives, but silently sends nothing.
	TwoWayQueues int

	ifindex, mtu         int
	veth, jumbo, generic bool
	strippedTags         bool          // until we turned that off
	can                  atomic.Uint32 // an offload.Ability
	program              *steer.Program
	predecessor          uint32 // the ID of an earlier fwd's program that was found attached
}

// inspect checks that an interface is free for us, and counts its queues.
func inspect(link fib.Device, earlier Trace) (*Port, error) {
	device, err := netlink.LinkByIndex(link.Index)
	if err != nil {
		return nil, fmt.Errorf("interface %s: %w", link.Name, err)
	}
	attrs := device.Attrs()
	if attrs.EncapType != "ether" {
		return nil, fmt.Errorf("interface %s is of type %s; list only Ethernet interfaces in dataplane.interfaces", link.Name, attrs.EncapType)
	}
	if link.MTU > largestMTU {
		return nil, fmt.Errorf("interface %s has an MTU of %d, which is more than AF_XDP can send; lower it to %d or less", link.Name, link.MTU, largestMTU)
	}
	found, generic := attached(attrs)
	if found != 0 && !slices.Contains(earlier.Programs, found) {
		return nil, fmt.Errorf("interface %[1]s already has an XDP program (id %[2]d); stop its owner, which may be another fwd, or remove it with `ip link set dev %[1]s xdp off`", link.Name, found)
	}
	receiving, sending := countQueues(attrs)
	return &Port{
		Name: link.Name, Queues: receiving, TwoWayQueues: min(receiving, sending),
		ifindex: link.Index, mtu: link.MTU, veth: device.Type() == "veth", jumbo: needsMultiBuffer(link.MTU),
		predecessor: found, generic: generic, strippedTags: earlier.StrippedTags,
	}, nil
}

// countQueues asks the driver, because netlink reports the most that the device
// could have, not the number in use.
func countQueues(attrs *netlink.LinkAttrs) (receiving, sending int) {
	if tool, err := ethtool.NewEthtool(); err == nil {
		defer tool.Close()
		if channels, err := tool.GetChannels(attrs.Name); err == nil && channels.RxCount+channels.CombinedCount > 0 {
			return int(channels.RxCount + channels.CombinedCount), max(int(channels.TxCount+channels.CombinedCount), 1)
		}
	}
	return max(attrs.NumRxQueues, 1), max(attrs.NumTxQueues, 1)
}

func (p *Port) load(steering *steer.Steering) (err error) {
	p.program, err = steering.Load(p.ifindex, p.Queues, p.jumbo)
	if p.jumbo && errors.Is(err, unix.EINVAL) {
		return fmt.Errorf("interface %s: %w; %s", p.Name, err, jumboRemedy)
	}
	return err
}
