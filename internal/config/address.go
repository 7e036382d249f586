package config

import (
	"fmt"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
)

// String gives the address as the file writes it.
func (l Listen) String() string {
	text := netip.AddrPortFrom(l.Addr, l.FirstPort).String()
	if l.LastPort > l.FirstPort {
		text += "-" + strconv.Itoa(int(l.LastPort))
	}
	return text
}

// family indexes what is kept for each version of IP.
type family int

const (
	ipv4 family = iota
	ipv6
	families
)

func familyOf(addr netip.Addr) family {
	if addr.Is4() {
		return ipv4
	}
	return ipv6
}

func countByFamily(addrs []netip.Addr) (count [families]int) {
	for _, addr := range addrs {
		count[familyOf(addr)]++
	}
	return count
}

func (f family) String() string { return [families]string{"IPv4", "IPv6"}[f] }

// endpoint is an IP address or a DNS name, with a port or with 0.
type endpoint struct {
	addr netip.Addr
	host string
	port uint16
}

// endpoint reads ADDRESS, ADDRESS:PORT or [ADDRESS]:PORT. form describes what is wanted.
func (f field) endpoint(form string, allowName bool) (endpoint, bool) {
	text, ok := f.addressText(form)
	if !ok {
		return endpoint{}, false
	}
	return f.parseEndpoint(text, form, allowName)
}

func (f field) addressText(form string) (string, bool) {
	if f.is(kindList) {
		form += ", in quotes if it has brackets"
	}
	return f.scalar(form)
}

func (f field) parseEndpoint(text, form string, allowName bool) (endpoint, bool) {
	if cause, remedy := addressSyntaxError(text); cause != "" {
		f.invalid(cause, remedy)
		return endpoint{}, false
	}
	host, port, hasPort := splitPort(text)
	e := endpoint{port: parsePort(port)}
	if hasPort && e.port == 0 {
		f.invalid("has no valid port after the colon", "write one number from 1 to 65535")
		return endpoint{}, false
	}
	addr, err := netip.ParseAddr(host)
	switch {
	case err == nil:
		if cause, remedy := unforwardableReason(addr); cause != "" && !f.scope.allows(addr) {
			f.invalid(cause, remedy)
			return endpoint{}, false
		}
		e.addr = addr
	case strings.ContainsAny(text, "[]") || strings.Contains(host, ":"):
		f.invalid("is not a valid IPv6 address", `write it as 2001:db8::1, or with a port as "[2001:db8::1]:80"`)
	case resemblesIPv4.MatchString(host):
		f.invalid("is not a valid IPv4 address", "write four numbers from 0 to 255, without leading zeros")
	case !allowName:
		f.invalid("is not an IP address", "write "+form)
	case !isHostName(host):
		f.invalid("is neither an IP address nor a DNS name", "write "+form)
	default:
		e.host = strings.ToLower(host)
	}
	return e, e.addr.IsValid() || e.host != ""
}

func addressSyntaxError(text string) (cause, remedy string) {
	switch {
	case strings.Contains(text, "://"):
		return "is a URL", "write only the address"
	case strings.Contains(text, "/"):
		return "has a prefix length or a path", "remove the slash and what follows it"
	case strings.ContainsAny(text, " ,;"):
		return "holds a space or a separator", "write one address without spaces, and several as a list: [first, second]"
	case strings.HasPrefix(text, "-"):
		return "starts with a dash", "put a space after the dash of a list entry"
	}
	return "", ""
}

// parsePort returns 0 unless text is a number from 1 to 65535.
func parsePort(text string) uint16 {
	port, err := strconv.ParseUint(text, 10, 16)
	if err != nil {
		return 0
	}
	return uint16(port)
}

func splitPort(text string) (host, port string, hasPort bool) {
	if inner, bracketed := strings.CutPrefix(text, "["); bracketed {
		if host, port, found := strings.Cut(inner, "]:"); found {
			return host, port, true
		}
		if host, closed := strings.CutSuffix(inner, "]"); closed {
			return host, "", false
		}
	} else if strings.Count(text, ":") == 1 {
		return strings.Cut(text, ":")
	}
	return text, "", false
}

// addrScope says which local addresses a key accepts. Its zero value accepts none,
// since packets cannot be forwarded to them.
type addrScope uint8

const (
	allowLoopback addrScope = iota + 1
	allowWildcard           // loopback, 0.0.0.0 and ::
)

func (r addrScope) allows(addr netip.Addr) bool {
	return addr.Zone() == "" && !addr.Is4In6() && (r >= allowLoopback && addr.IsLoopback() || r == allowWildcard && addr.IsUnspecified())
}

// unforwardableReason says why packets cannot be forwarded to or from addr, if so.
func unforwardableReason(addr netip.Addr) (cause, remedy string) {
	const unicast = "use a unicast address that other hosts can reach"
	switch {
	case addr.Zone() != "":
		return "has a zone", "use a routable address, without %"
	case addr.Is4In6():
		return "is an IPv4-mapped address", fmt.Sprintf("write it as %s", addr.Unmap())
	case addr.IsUnspecified():
		return "is the unspecified address", "name each address: there is no wildcard"
	case addr.IsLoopback():
		return "is a loopback address", unicast
	case addr.IsMulticast():
		return "is a multicast address", unicast
	case addr.IsLinkLocalUnicast():
		return "is a link-local address", "use a routable address"
	case !addr.IsGlobalUnicast():
		return "is the broadcast address", unicast
	}
	return "", ""
}

var (
	// resemblesIPv4 matches a mistyped address. No top-level domain is a number (RFC 1123
	// section 2.1), and three numbers with a fourth label are unlikely to be a name.
	resemblesIPv4 = regexp.MustCompile(`^(.*\.)?\d+\.?$|^(\d+\.){3}[^.]*$`)
	hostLabels    = regexp.MustCompile(`^(\w([\w-]*\w)?\.)*\w([\w-]*\w)?\.?$`)
)

func isHostName(name string) bool {
	for label := range strings.SplitSeq(name, ".") {
		if len(label) > 63 {
			return false
		}
	}
	return len(strings.TrimSuffix(name, ".")) <= 253 && hostLabels.MatchString(name)
}

// networks reads addresses and prefixes.
func (f field) networks() (networks []netip.Prefix) {
	const form = "an address or a network such as 10.0.0.0/8"
	for _, item := range f.nonEmptyList("network") {
		text, ok := item.addressText(form)
		if !ok {
			continue
		}
		network, err := netip.ParsePrefix(text)
		if addr, notAddr := netip.ParseAddr(text); notAddr == nil && addr.Zone() == "" {
			network, err = addr.Prefix(addr.BitLen())
		}
		switch {
		case err != nil || network.Addr().Is4In6():
			item.invalid("is not a network", "write "+form)
		case network != network.Masked():
			item.invalid("has bits set beyond its length", fmt.Sprintf("write %s for the network, or %s for the address", network.Masked(), network.Addr()))
		}
		networks = append(networks, network)
	}
	return networks
}
