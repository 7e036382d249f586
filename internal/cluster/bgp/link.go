package bgp

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"

	"example.com/fwd/internal/config"
)

// ends are the addresses of a session. On a link they have its name as their zone.
type ends struct {
	router, local netip.Addr // local is invalid if the kernel chooses it
	ifindex       int        // tells a link from an earlier one of its name
}

// locator finds a peer's ends, which can change at any time if it is link-local or unnumbered.
type locator struct {
	wake       chan<- struct{}
	discovery  *discovery // nil unless the peer is unnumbered and its link is usable
	discovered ends       // the end from which it runs
}

// locate returns no ends, and no error either, while a router has not had time to answer.
func (l *locator) locate(peer config.BGPPeer) (ends, error) {
	if peer.Link() == "" {
		return ends{router: peer.Address, local: peer.Source}, nil
	}
	own, mac, err := ownEnd(peer)
	if own != l.discovered {
		l.close()
	}
	if err == nil && peer.Interface != "" && l.discovery == nil {
		l.discovery, err = discover(own.local, mac, l.wake)
		l.discovered = own
	}
	own.router = peer.Address
	if l.discovery != nil {
		own.router, err = l.discovery.router()
	}
	if err != nil || !own.router.IsValid() {
		return ends{}, err
	}
	return own, nil
}

func (l *locator) close() {
	if l.discovery != nil {
		l.discovery.stop()
	}
	l.discovery, l.discovered = nil, ends{}
}

// ownEnd returns this node's end of a peer's link: its source, or else the oldest link-local
// address, which the kernel lists last.
func ownEnd(peer config.BGPPeer) (ends, net.HardwareAddr, error) {
	name := peer.Link()
	link, err := net.InterfaceByName(name)
	if err != nil {
		return ends{}, nil, fmt.Errorf("cannot find the interface %s; check its name with `ip link`", name)
	}
	if link.Flags&net.FlagRunning == 0 {
		return ends{}, nil, fmt.Errorf("interface %s is down; check the cable and `ip link`", name)
	}
	addrs, _ := link.Addrs() // on failure there are none
	for _, addr := range slices.Backward(addrs) {
		local, _ := netip.AddrFromSlice(addr.(*net.IPNet).IP)
		if local.Is4In6() || !local.IsLinkLocalUnicast() || peer.Source.IsValid() && local != peer.Source {
			continue
		}
		// Binding fails while the address is tentative. A number for a zone also has Go read
		// the interfaces again, or it would use a replaced one's index for a minute.
		if conn, err := net.ListenUDP("udp6", &net.UDPAddr{IP: local.AsSlice(), Zone: strconv.Itoa(link.Index)}); err == nil {
			conn.Close()
			return ends{local: local.WithZone(name), ifindex: link.Index}, link.HardwareAddr, nil
		}
	}
	return ends{}, nil, fmt.Errorf("interface %s has no link-local address to dial from; check `ip -6 address show %[1]s`, the sysctl disable_ipv6, and any source", name)
}
