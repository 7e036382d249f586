package snapshot

import (
	"cmp"
	"math/bits"
	"net/netip"
	"slices"

	"example.com/fwd/internal/wire/packet"
)

// Address is what an address means to the balancer.
type Address struct {
	// Own is set for the host's addresses, VIPs and SNAT addresses.
	Own bool
	// SNAT is set if only fullnat opens connections from it.
	SNAT     bool
	Endpoint *TunnelEndpoint

	addr    packet.Addr
	live    []span // sorted, and without overlaps
	retired []span
}

// span is a listener's range of ports. first and last are portKeys.
type span struct {
	first, last uint32
	listener    *Listener
}

func portKey(proto uint8, port uint16) uint32 { return uint32(proto)<<16 | uint32(port) }

// Listen gives a range of ports to a listener. A listener that has left the
// configuration has no Picker, and gets only the ports that no other has.
func (a *Address) Listen(proto uint8, first, last uint16, l *Listener) {
	a.Own = true
	l.addr, l.ports = a.addr, span{portKey(proto, first), portKey(proto, last), l}
	if l.Picker != nil {
		a.live = append(a.live, l.ports)
	} else {
		a.retired = append(a.retired, l.ports)
	}
}

// Listens reports whether the address, which may be nil, has a listener.
func (a *Address) Listens() bool { return a != nil && len(a.live)+len(a.retired) > 0 }

// Builder collects addresses.
type Builder map[netip.Addr]*Address

// At returns the entry of an address, to be filled in.
func (b Builder) At(ip netip.Addr) *Address {
	if b[ip] == nil {
		b[ip] = &Address{addr: packet.AddrFrom(ip)}
	}
	return b[ip]
}

// Build makes the index.
func (b Builder) Build() *Addresses {
	size := bits.Len(uint(len(b))) + 2 // at most a quarter full
	x := &Addresses{slots: make([]*Address, 1<<size), shift: uint8(64 - size)}
	for ip, a := range b {
		if ip.Is6() && a.addr.Is4() {
			continue // such as ::1, which no packet carries
		}
		slices.SortFunc(a.live, func(a, b span) int { return cmp.Compare(a.first, b.first) })
		*x.slot(a.addr) = a
	}
	return x
}

// Addresses is an open-addressed index of the addresses that mean something.
type Addresses struct {
	slots []*Address
	shift uint8
}

func (x *Addresses) slot(addr packet.Addr) **Address {
	const goldenRatio = 0x9E3779B97F4A7C15
	for i := (addr.Hi*goldenRatio + addr.Lo) * goldenRatio >> (x.shift & 63); ; i = (i + 1) & uint64(len(x.slots)-1) {
		if a := x.slots[i]; a == nil || a.addr == addr {
			return &x.slots[i]
		}
	}
}

// Own yields the addresses that are Own.
func (x *Addresses) Own(yield func(packet.Addr) bool) {
	for _, a := range x.slots {
		if a != nil && a.Own && !yield(a.addr) {
			return
		}
	}
}

var unknown Address

// Find never returns nil: an unknown address has an empty entry.
func (x *Addresses) Find(addr packet.Addr) *Address {
	if a := *x.slot(addr); a != nil {
		return a
	}
	return &unknown
}

// Listener returns who listens at the tuple's destination, or nil.
func (x *Addresses) Listener(t *packet.Tuple) *Listener {
	a := *x.slot(t.Dst)
	if a == nil {
		return nil
	}
	port := portKey(t.Proto, t.DstPort)
	for spans := a.live; len(spans) > 0; {
		switch middle := len(spans) / 2; {
		case port < spans[middle].first:
			spans = spans[:middle]
		case port > spans[middle].last:
			spans = spans[middle+1:]
		default:
			return spans[middle].listener
		}
	}
	for _, s := range a.retired {
		if s.first <= port && port <= s.last {
			return s.listener
		}
	}
	return nil
}

// ListenerWithMode is Listener, but only among those with the given forwarding mode.
func (x *Addresses) ListenerWithMode(t *packet.Tuple, mode ForwardingMode) *Listener {
	if l := x.Listener(t); l == nil || l.ForwardingMode() == mode {
		return l
	}
	for _, s := range x.Find(t.Dst).retired {
		if s.listener.Covers(t) && s.listener.ForwardingMode() == mode {
			return s.listener
		}
	}
	return nil
}
