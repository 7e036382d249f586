package nic

import (
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/fib"
	"example.com/fwd/internal/packet"
	"example.com/fwd/internal/steer"
	"example.com/fwd/internal/xsk"
)

const largestPlainMTU = xsk.FramePayload - packet.EthernetSize - packet.VLANTagSize

var jumboRemedy = fmt.Sprintf("an MTU above %d needs multi-buffer AF_XDP, so use Linux 6.6 or later, or lower the MTU", largestPlainMTU)

func needsMultiBuffer(mtu int) bool { return mtu > largestPlainMTU }

// Port is one device whose queues we serve, for itself or for its VLANs.
type Port struct {
	Name   string
	Queues int

	ifindex, mtu         int
	veth, jumbo, generic bool
	strippedTags         bool          // until we turned that off
	can                  atomic.Uint32 // an offload.Ability
	program              *steer.Program
}

// inspect checks that an interface is free for us, and counts its queues.
func inspect(link fib.Device) (*Port, error) {
	device, err := netlink.LinkByIndex(link.Index)
	if err != nil {
		return nil, fmt.Errorf("interface %s: %w", link.Name, err)
	}
	attrs := device.Attrs()
	if attrs.EncapType != "ether" {
		return nil, fmt.Errorf("interface %s is of type %s; list only Ethernet interfaces in dataplane.interfaces", link.Name, attrs.EncapType)
	}
	if attrs.Xdp != nil && attrs.Xdp.Attached {
		return nil, fmt.Errorf("interface %[1]s already has an XDP program (id %[2]d); stop its owner, which may be another fwd, or remove it with `ip link set dev %[1]s xdp off`", link.Name, attrs.Xdp.ProgId)
	}
	return &Port{
		Name: link.Name, Queues: countQueues(attrs),
		ifindex: link.Index, mtu: link.MTU, veth: device.Type() == "veth", jumbo: needsMultiBuffer(link.MTU),
	}, nil
}

// countQueues asks the driver, because netlink reports the most that the device
// could have, not the number in use.
func countQueues(attrs *netlink.LinkAttrs) int {
	if tool, err := ethtool.NewEthtool(); err == nil {
		defer tool.Close()
		if channels, err := tool.GetChannels(attrs.Name); err == nil && channels.RxCount+channels.CombinedCount > 0 {
			return int(channels.RxCount + channels.CombinedCount)
		}
	}
	return max(attrs.NumRxQueues, 1)
}

func (p *Port) attach(steering *steer.Steering, mode config.XDPMode, log *zap.Logger) (err error) {
	if p.program, err = steering.Load(p.ifindex, p.Queues, p.jumbo); err != nil {
		if p.jumbo && errors.Is(err, unix.EINVAL) {
			return fmt.Errorf("interface %s: %w; %s", p.Name, err, jumboRemedy)
		}
		return err
	}
	if mode != config.XDPGeneric {
		if err = p.program.Attach(p.ifindex, false); err == nil {
			return nil
		}
		if mode == config.XDPNative {
			return fmt.Errorf("interface %s: its driver refuses native XDP (%w); set dataplane.xdp_mode to auto", p.Name, err)
		}
		log.Warn("the driver refuses native XDP, so the slower generic hook is used", zap.String("interface", p.Name), zap.Error(err))
	}
	p.generic = true
	if err := p.program.Attach(p.ifindex, true); err != nil {
		return fmt.Errorf("interface %s: attach the XDP program: %w; fwd needs Linux 6.1 or later and no other XDP program there", p.Name, err)
	}
	return nil
}
