package rtnl

import (
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/fib"
)

// maxNamesListed keeps an error readable on a host with many containers.
const maxNamesListed = 20

// Links lists the host's interfaces. Up means able to carry traffic.
func (c *Conn) Links() ([]fib.Link, error) {
	links, err := Dump(c, unix.RTM_GETLINK, unix.SizeofIfInfomsg, decodeLink)
	if err != nil {
		return nil, fmt.Errorf("list interfaces: %w", err)
	}
	return links, nil
}

func decodeLink(m Message) (fib.Link, bool) {
	// IFF_RUNNING would lag behind the carrier by up to a second.
	const working = unix.IFF_UP | unix.IFF_LOWER_UP
	mac, _ := m.MAC(unix.IFLA_ADDRESS)
	return fib.Link{
		Name:  m.Text(unix.IFLA_IFNAME),
		Index: m.Ifindex(),
		MAC:   mac,
		MTU:   int(m.Uint32(unix.IFLA_MTU)),
		Up:    m.HeaderWord(8)&(working|unix.IFF_DORMANT) == working,
	}, true
}

// NamedLinks returns the interfaces with these names, in that order.
func (c *Conn) NamedLinks(names []string) ([]fib.Link, error) {
	all, err := c.Links()
	if err != nil {
		return nil, err
	}
	links := make([]fib.Link, len(names))
	for i, name := range names {
		found := slices.IndexFunc(all, func(l fib.Link) bool { return l.Name == name })
		if found < 0 {
			return nil, fmt.Errorf("interface %q does not exist; set dataplane.interfaces to one of: %s", name, listNames(all))
		}
		links[i] = all[found]
	}
	return links, nil
}

func listNames(links []fib.Link) string {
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
		if i := slices.IndexFunc(all, func(l fib.Link) bool { return l.Index == link.Index }); i >= 0 {
			link.MAC, link.MTU, link.Up = all[i].MAC, all[i].MTU, all[i].Up
		} else {
			link.Up = false
			gone = append(gone, link.Name)
		}
		links = append(links, link)
	}
	return links, gone, nil
}
