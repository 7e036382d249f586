package rtnl

import (
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/hostnet/fib"
)

// maxNamesListed keeps an error readable on a host with many containers.
const maxNamesListed = 20

// NamedLinks returns the interfaces with these names, in that order. All must exist.
func (c *Conn) NamedLinks(names []string) ([]fib.Link, error) {
	all, err := c.Links()
	if err != nil {
		return nil, err
	}
	links := make([]fib.Link, len(names))
	for i, name := range names {
		links[i] = fib.Link{Name: name, Missing: true}
	}
	links = ResolveLinks(links, all)
	for _, link := range links {
		if link.Missing {
			return nil, fmt.Errorf("interface %q does not exist; set dataplane.interfaces to one of: %s", link.Name, listNames(all))
		}
		if err := CheckVLAN(link, all); err != nil {
			return nil, err
		}
	}
	return links, nil
}

// CurrentLinks returns the current state of known links.
func (c *Conn) CurrentLinks(known []fib.Link) ([]fib.Link, error) {
	all, err := c.Links()
	if err != nil {
		return nil, err
	}
	return ResolveLinks(known, all), nil
}

// ResolveLinks returns the state that known links have in a list of interfaces. It
// matches by name, so it finds an interface that was deleted and created again.
// Failing that it matches by ifindex, so a renamed interface keeps its old name.
func ResolveLinks(known []fib.Link, all []Interface) []fib.Link {
	links := slices.Clone(known)
	for i, link := range known {
		at := slices.IndexFunc(all, func(l Interface) bool { return l.Name == link.Name })
		if at < 0 && !link.Missing {
			at = slices.IndexFunc(all, func(l Interface) bool { return l.Index == link.Index })
		}
		if at < 0 {
			links[i].Up, links[i].Missing = false, true
			continue
		}
		links[i] = all[at].Link
		links[i].Name = link.Name
		links[i].Port = uint8(slices.IndexFunc(links, func(l fib.Link) bool { return !l.Missing && l.Device().Index == links[i].Device().Index }))
	}
	return links
}

// CheckVLAN refuses a VLAN unless its frames have exactly one 802.1Q tag.
func CheckVLAN(link fib.Link, all []Interface) error {
	vlan, _ := ByIndex(all, link.Index)
	parent, _ := ByIndex(all, vlan.Lower)
	const remedy = "fwd reads a single 802.1Q tag, so have the switch deliver the traffic that way"
	switch {
	case vlan.vlanProtocol == 0:
	case parent.vlanProtocol != 0:
		return fmt.Errorf("interface %s is a VLAN inside the VLAN %s (QinQ); %s", link.Name, parent.Name, remedy)
	case vlan.vlanProtocol != unix.ETH_P_8021Q:
		return fmt.Errorf("interface %s is an 802.1ad VLAN; %s", link.Name, remedy)
	case vlan.VLAN == 0 && !parent.Stacked:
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
