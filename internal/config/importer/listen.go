package importer

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"example.com/fwd/internal/config"
)

// listener is a listen address with its protocol.
type listener struct {
	at          config.Position
	protocol    string
	addr        netip.Addr
	first, last uint16 // 0: all ports that no other service has
	marked      bool   // IPVS knows it only by a firewall mark
	dropped     bool
}

func (l listener) String() string {
	text := netip.AddrPortFrom(l.addr, l.first).String()
	if l.last != l.first {
		text += fmt.Sprint("-", l.last)
	}
	return text
}

// Marks holds the addresses to which the firewall gives each mark. It is the value of a flag.
type Marks map[uint32][]listener

// Set adds MARK=ADDRESS:PORT, where the port may be a range, and may be followed by /tcp or /udp.
func (m Marks) Set(text string) error {
	number, rest, _ := strings.Cut(text, "=")
	rest, protocol, _ := strings.Cut(rest, "/")
	start, end, isRange := strings.Cut(rest, "-")
	mark, notMark := strconv.ParseUint(number, 0, 32)
	address, notAddress := netip.ParseAddrPort(start)
	if !isRange {
		end = fmt.Sprint(address.Port())
	}
	last, notPort := strconv.ParseUint(end, 10, 16)
	l := listener{protocol: cmp.Or(protocol, "tcp"), addr: address.Addr(), first: address.Port(), last: uint16(last), marked: true}
	if cmp.Or(notMark, notAddress, notPort) != nil || l.first == 0 || l.last < l.first || l.protocol != "tcp" && l.protocol != "udp" {
		return errors.New("write it as 7=192.0.2.10:80, or 7=192.0.2.10:5000-5100/udp")
	}
	m[uint32(mark)] = append(m[uint32(mark)], l)
	return nil
}

// Type is what the help calls the flag's value.
func (Marks) Type() string { return "stringArray" }

func (m Marks) String() string {
	if len(m) == 0 {
		return ""
	}
	return fmt.Sprint(map[uint32][]listener(m))
}

// endpoint reads an IP address with an optional port. The port may be a service name.
func endpoint(protocol, text string) (netip.AddrPort, bool) {
	host, port, err := net.SplitHostPort(text)
	if err != nil {
		host, port = text, "0"
		if strings.HasSuffix(text, "]") { // without it, a listing has cut the address short
			host = strings.Trim(text, "[]")
		}
	}
	addr, notAddr := netip.ParseAddr(host)
	number, notPort := net.LookupPort(protocol, port)
	return netip.AddrPortFrom(addr, uint16(number)), notAddr == nil && notPort == nil && addr.Zone() == ""
}

// listeners returns what stands for an address of IPVS, or else the reason why nothing does.
func (im *importer) listeners(a virtualAddress) (found []*listener, cause string) {
	switch a.kind {
	case "sctp":
		return nil, "SCTP has no equivalent"
	case "fwmark":
		mark, _ := strconv.ParseUint(a.value, 10, 32)
		im.usedMarks[uint32(mark)] = true
		for _, l := range im.Marks[uint32(mark)] {
			if l.addr.Is6() == a.ipv6 {
				l.at = a.at
				found = append(found, &l)
			}
		}
		family := "IPv4"
		if a.ipv6 {
			family = "IPv6"
		}
		return found, fmt.Sprintf("firewall marks are not seen by fwd; name each %s address that gets this one, with --fwmark %d=ADDRESS:PORT", family, mark)
	}
	address, ok := endpoint(a.kind, a.value)
	if !ok {
		return nil, notAnEndpoint(a.value)
	}
	return []*listener{{at: a.at, protocol: a.kind, addr: address.Addr(), first: address.Port(), last: address.Port()}}, ""
}

func notAnEndpoint(text string) string {
	return quote(text) + " is not an IP address and port, as `ipvsadm-save -n` would show them"
}

// takenPorts holds the listeners that name their ports, by protocol and address.
type takenPorts map[listener][]*listener

func (l listener) host() listener { return listener{protocol: l.protocol, addr: l.addr} }

func portsTakenBy(services []*service) takenPorts {
	taken := takenPorts{}
	for _, s := range services {
		for _, l := range s.listeners {
			if l.first != 0 {
				taken[l.host()] = append(taken[l.host()], l)
			}
		}
	}
	for _, list := range taken {
		slices.SortFunc(list, func(a, b *listener) int { return cmp.Compare(a.first, b.first) })
	}
	return taken
}

// ranges spells out a listener for all ports. IPVS tries it last, while fwd allows no overlap.
func (taken takenPorts) ranges(l listener) (free []listener) {
	if l.first != 0 {
		return []listener{l}
	}
	next := 1
	upTo := func(last int) {
		if next <= last {
			l.first, l.last = uint16(next), uint16(last)
			free = append(free, l)
		}
	}
	for _, other := range taken[l.host()] {
		upTo(int(other.first) - 1)
		next = max(next, int(other.last)+1)
	}
	upTo(math.MaxUint16)
	return free
}
