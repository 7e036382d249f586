package hostaddr

import (
	"math"
	"net/netip"
	"strings"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/hostnet/rtnl"
)

// These marks let a later process recognise our addresses, so they must never
// change. Kernels before 5.18 ignore the protocol. There the mark is an IPv4
// address's label or an IPv6 address's metric, which has no effect without a
// prefix route.
const (
	markProtocol = 102
	markLabel    = ":fwd"
	markMetric   = 0x667764 // "fwd"
)

// placement is one of our addresses on one interface.
type placement struct {
	addr    netip.Addr
	ifindex int
	label   string // IPv4 only
}

func placeOn(link fib.Link, addr netip.Addr) placement {
	if addr.Is4() {
		return placement{addr, link.Index, labelFor(link)}
	}
	return placement{addr: addr, ifindex: link.Index}
}

func labelFor(link fib.Link) string {
	const room = unix.IFNAMSIZ - 1 - len(markLabel)
	return link.Name[:min(len(link.Name), room)] + markLabel
}

func isMarked(a rtnl.Address) bool {
	switch {
	case !a.Prefix.IsSingleIP():
		return false
	case a.Protocol != 0:
		return a.Protocol == markProtocol
	case a.Prefix.Addr().Is4():
		return strings.HasSuffix(a.Label, markLabel) && a.Scope == unix.RT_SCOPE_HOST
	}
	return a.Metric == markMetric
}

// add adds the address in such a way that the kernel does not choose it as a source.
// An IPv6 address is deprecated (RFC 6724, section 5, rule 3). IPv4 ignores
// deprecation and takes the oldest address, but never one of host scope.
func (p placement) add(conn *rtnl.Conn) error {
	const scopeOffset = 3 // in struct ifaddrmsg
	m := p.message()
	m.Add(rtnl.AttrAddressProtocol, []byte{markProtocol})
	if p.addr.Is4() {
		m.Header[scopeOffset] = unix.RT_SCOPE_HOST
		m.AddUint32(unix.IFA_FLAGS, unix.IFA_F_NOPREFIXROUTE)
	} else {
		const preferredFor, validFor = 0, math.MaxUint32
		m.AddUint32(unix.IFA_CACHEINFO, preferredFor, validFor, 0, 0)
		m.AddUint32(unix.IFA_FLAGS, unix.IFA_F_NOPREFIXROUTE|unix.IFA_F_NODAD)
		m.AddUint32(unix.IFA_RT_PRIORITY, markMetric)
	}
	return conn.Change(unix.RTM_NEWADDR, netlink.Create|netlink.Excl, m)
}

func (p placement) remove(conn *rtnl.Conn) error {
	return conn.Change(unix.RTM_DELADDR, 0, p.message())
}

// message names the address exactly, so that the same address with another
// prefix length or label does not match.
func (p placement) message() rtnl.Message {
	const lengthOffset = 1 // in struct ifaddrmsg
	m := rtnl.Message{Header: rtnl.IndexedHeader(unix.SizeofIfAddrmsg, p.addr, p.ifindex)}
	m.Header[lengthOffset] = byte(p.addr.BitLen())
	m.Add(unix.IFA_LOCAL, p.addr.AsSlice())
	m.Add(unix.IFA_ADDRESS, p.addr.AsSlice())
	if p.label != "" {
		m.Add(unix.IFA_LABEL, append([]byte(p.label), 0))
	}
	return m
}
