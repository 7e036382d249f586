package rtnl

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/fib"
)

// maxNamesListed keeps an error readable on a host with many containers.
const maxNamesListed = 20

// Interface is any interface of the host.
type Interface struct {
	fib.Link
	// tagType is a VLAN's EtherType, if its parent is in this namespace. One
	// whose parent is out of reach can only be used as a device in its own right.
	tagType uint16
}

// Links lists the host's interfaces. Up means able to carry traffic.
func (c *Conn) Links() ([]Interface, error) {
	all, err := Dump(c, unix.RTM_GETLINK, unix.SizeofIfInfomsg, decodeLink)
	if err != nil {
		return nil, fmt.Errorf("list interfaces: %w", err)
	}
	for i := range all {
		if link := &all[i]; link.tagType != 0 {
			parent, _ := byIndex(all, link.Parent.Index)
			link.Parent.Name, link.Parent.MTU = parent.Name, parent.MTU
		}
	}
	return all, nil
}

func decodeLink(m Message) (Interface, bool) {
	// IFF_RUNNING would lag behind the carrier by up to a second.
	const working = unix.IFF_UP | unix.IFF_LOWER_UP
	mac, _ := m.MAC(unix.IFLA_ADDRESS)
	link := Interface{Link: fib.Link{
		Name:  m.Text(unix.IFLA_IFNAME),
		Index: m.Ifindex(),
		MAC:   mac,
		MTU:   int(m.Uint32(unix.IFLA_MTU)),
		Up:    m.HeaderWord(8)&(working|unix.IFF_DORMANT) == working,
	}}
	if info := m.Nested(unix.IFLA_LINKINFO); info.Text(unix.IFLA_INFO_KIND) == "vlan" && !m.Has(unix.IFLA_LINK_NETNSID) {
		vlan := info.Nested(unix.IFLA_INFO_DATA)
		if tagType := vlan.Bytes(unix.IFLA_VLAN_PROTOCOL); len(tagType) == 2 {
			link.tagType = binary.BigEndian.Uint16(tagType)
		}
		link.VLAN, link.Parent.Index = vlan.Uint16(unix.IFLA_VLAN_ID), int(m.Uint32(unix.IFLA_LINK))
	}
	return link, true
}

func byIndex(all []Interface, ifindex int) (Interface, bool) {
	if i := slices.IndexFunc(all, func(l Interface) bool { return l.Index == ifindex }); i >= 0 {
		return all[i], true
	}
	return Interface{}, false
}

// NamedLinks returns the interfaces with these names, in that order, and numbers
// their ports.
func (c *Conn) NamedLinks(names []string) ([]fib.Link, error) {
	all, err := c.Links()
	if err != nil {
		return nil, err
	}
	links := make([]fib.Link, len(names))
	var ports []int // their ifindexes
	for i, name := range names {
		found := slices.IndexFunc(all, func(l Interface) bool { return l.Name == name })
		if found < 0 {
			return nil, fmt.Errorf("interface %q does not exist; set dataplane.interfaces to one of: %s", name, listNames(all))
		}
		if err := checkTag(all[found], all); err != nil {
			return nil, err
		}
		links[i] = all[found].Link
		device := links[i].Device().Index
		if !slices.Contains(ports, device) {
			ports = append(ports, device)
		}
		links[i].Port = uint8(slices.Index(ports, device))
	}
	return links, nil
}

// checkTag refuses a VLAN whose frames have anything but one 802.1Q tag.
func checkTag(link Interface, all []Interface) error {
	if link.tagType == 0 {
		return nil
	}
	const remedy = "fwd reads a single 802.1Q tag, so have the switch deliver the traffic that way"
	switch parent, _ := byIndex(all, link.Parent.Index); {
	case parent.tagType != 0:
		return fmt.Errorf("interface %s is a VLAN inside the VLAN %s (QinQ); %s", link.Name, parent.Name, remedy)
	case link.tagType != unix.ETH_P_8021Q:
		return fmt.Errorf("interface %s is an 802.1ad VLAN; %s", link.Name, remedy)
	case link.VLAN == 0:
		return fmt.Errorf("interface %s has VLAN ID 0, which stands for no VLAN; list %s in dataplane.interfaces instead", link.Name, parent.Name)
	}
	return nil
}

func listNames(links []Interface) string {
	var names []string
	for _, link := range links[:min(len(links), maxNamesListed)] {
		names = append(names, link.Name)
	}
	if more := len(links) - len(names); more > 0 {
		names = append(names, fmt.Sprintf("and %d more", more))
	}
	return strings.Join(names, ", ")
}

// CurrentLinks reads known interfaces again, by ifindex. They keep their names.
// One that has left the namespace is down, and is also listed in gone.
func (c *Conn) CurrentLinks(known []fib.Link) (links []fib.Link, gone []string, err error) {
	all, err := c.Links()
	if err != nil {
		return nil, nil, err
	}
	for _, link := range known {
		if now, ok := byIndex(all, link.Index); ok {
			link.MAC, link.MTU, link.Up, link.Parent.MTU = now.MAC, now.MTU, now.Up, now.Parent.MTU
		} else {
			link.Up = false
			gone = append(gone, link.Name)
		}
		links = append(links, link)
	}
	return links, gone, nil
}
