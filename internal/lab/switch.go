package lab

import (
	"cmp"
	"fmt"
	"sync/atomic"

	"github.com/vishvananda/netlink"
)

// Switch is an Ethernet segment: a bridge in a namespace of its own.
type Switch struct {
	host   *Host
	bridge *netlink.Bridge
	ports  atomic.Uint32
}

// AddSwitch creates a switch without ports.
func (l *Lab) AddSwitch(name string) (*Switch, error) {
	host, err := l.AddHost(name)
	if err != nil {
		return nil, err
	}
	if err := host.Sysctl("net.ipv6.conf.default.disable_ipv6=1"); err != nil {
		return nil, err
	}
	bridge := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs(), MulticastSnooping: new(false)}
	bridge.Name = "bridge"
	if err := host.Do(func() error { return netlink.LinkAdd(bridge) }); err != nil {
		return nil, fmt.Errorf("create switch %s: %w", name, err)
	}
	return &Switch{host: host, bridge: bridge}, host.SetUp(bridge.Name)
}

// Port is the switch's end of a cable. Taking it down pulls the cable.
type Port struct {
	Host *Host
	Name string
}

// Attach gives a host a new interface on the switch.
func (s *Switch) Attach(h *Host, name string, queues int) (Port, error) {
	port := Port{s.host, fmt.Sprintf("port%d", s.ports.Add(1))}
	return port, cmp.Or(
		Connect(h, name, s.host, port.Name, queues),
		s.host.WithLink(port.Name, func(link netlink.Link) error { return netlink.LinkSetMaster(link, s.bridge) }))
}
