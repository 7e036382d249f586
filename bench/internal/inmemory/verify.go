package inmemory

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"

	"example.com/fwd/bench/internal/wire"
	"example.com/fwd/checksum"
	"example.com/fwd/internal/lab/simulate"
)

const (
	ethernetSize, ipSize = 14, 20
	udpSize              = wire.FrameSize - ethernetSize - ipSize

	offTTL, offProtocol, offIPSum = 8, 9, 10 // in IPv4
	offHopLimit                   = 7        // in IPv6

	protoIPv4, protoUDP, protoIPv6, protoGRE = 4, 17, 41, 47
)

var (
	be = binary.BigEndian
	// shimSizes has the tunnels, and what each puts between the two IP headers.
	shimSizes = map[wire.Rewrite]int{wire.IPIP: 0, wire.GRE: 4, wire.GUE: 12}
)

// verifier checks forwarded frames in memory, as the reflector does on a veth.
type verifier struct {
	Case
	template               *wire.Template
	headerSize, tunnelSize int
	carried                uint8  // the protocol number of the inner packet
	own, snat              []byte // the host's address on its back link, and the first SNAT address
	backends               [wire.Backends]struct{ addr, ethernet []byte }
	sent                   []byte
}

func newVerifier(c Case) *verifier {
	traffic, etherType := c.datagrams(), []byte{0x08, 0x00}
	v := &verifier{
		Case: c, template: wire.NewTemplate(traffic, traffic.FrameSize()), headerSize: traffic.IPSize(), carried: protoIPv4,
		own: c.onBackLink(netip.AddrFrom4([4]byte{3: 1})).AsSlice(), snat: c.onBackLink(wire.SNAT(0)).AsSlice(), sent: make([]byte, traffic.FrameSize()),
	}
	if c.IPv6 {
		v.carried, etherType = protoIPv6, []byte{0x86, 0xdd}
	}
	if shim, ok := shimSizes[c.Mode]; ok {
		v.tunnelSize = v.headerSize + shim
	}
	for n := range v.backends {
		addr := c.onBackLink(wire.Backend(n))
		to, from := simulate.NeighbourMAC(addr), simulate.PortMAC(simulate.Back)
		v.backends[n].addr, v.backends[n].ethernet = addr.AsSlice(), slices.Concat(to[:], from[:], etherType)
	}
	return v
}

// split returns a packet from its source address on, from its destination on, and from the end of its IP header.
func (v *verifier) split(ip []byte) (source, destination, rest []byte) {
	return ip[v.headerSize-2*len(v.own):], ip[v.headerSize-len(v.own):], ip[v.headerSize:]
}

// accepts reports whether a frame is the flow's request, correctly rewritten for a backend.
func (v *verifier) accepts(frame []byte, flow uint32) bool {
	if len(frame) != len(v.sent)+v.tunnelSize || frame[5]-1 >= wire.Backends {
		return false
	}
	v.template.Write(v.sent, flow)
	backend := &v.backends[frame[5]-1]
	if !bytes.HasPrefix(frame, backend.ethernet) || v.tunnelSize > 0 && !v.isTunnelTo(frame[ethernetSize:], backend.addr) {
		return false
	}
	got, want := frame[ethernetSize+v.tunnelSize:], v.sent[ethernetSize:]
	gotSource, _, gotUDP := v.split(got)
	source, destination, udp := v.split(want)
	ttl := &want[offHopLimit]
	if !v.IPv6 {
		ttl = &want[offTTL]
		copy(want[offIPSum:][:2], got[offIPSum:])
	}
	if v.Mode != wire.DSR {
		*ttl--
	}
	if v.Mode.Translates() {
		copy(destination, backend.addr)
		be.PutUint16(udp[2:], wire.BackendPort)
	}
	if v.Mode == wire.FullNAT {
		last := len(v.snat) - 1
		if gotSource[last]-v.snat[last] >= wire.SNATAddresses || be.Uint16(gotUDP) < wire.FirstPort {
			return false
		}
		copy(source, v.snat)
		source[last] = gotSource[last]
		copy(udp[:2], gotUDP)
	}
	copy(udp[6:8], gotUDP[6:])
	return bytes.Equal(got, want) && (v.IPv6 || checksumValid(got[:ipSize], 0)) && v.hasUDPChecksum(got)
}

func (v *verifier) hasUDPChecksum(ip []byte) bool {
	source, _, udp := v.split(ip)
	return be.Uint16(udp[6:]) != 0 && checksumValid(source, uint64(protoUDP+len(udp)))
}

func (v *verifier) isTunnelTo(ip, backend []byte) bool {
	source, destination, shim := v.split(ip)
	protocol, ok := v.carried, bytes.HasPrefix(source, v.own) && bytes.HasPrefix(destination, backend)
	switch v.Mode {
	case wire.GRE:
		protocol, ok = protoGRE, ok && be.Uint32(shim) == uint32(be.Uint16(v.sent[ethernetSize-2:]))
	case wire.GUE:
		protocol, ok = protoUDP, ok && be.Uint16(shim[2:]) == wire.GUEPort && int(be.Uint16(shim[4:])) == len(shim) &&
			be.Uint32(shim[8:]) == uint32(v.carried)<<16 && (v.IPv6 && v.hasUDPChecksum(ip) || !v.IPv6 && be.Uint16(shim[6:]) == 0)
	}
	if v.IPv6 {
		return ok && be.Uint16(ip)>>4 == 0x600 && int(be.Uint16(ip[4:])) == len(shim) && ip[6] == protocol && ip[offHopLimit] > 0
	}
	const fragmentBits = 0x3fff
	return ok && int(be.Uint32(ip)) == 0x4500<<16|len(ip) && be.Uint16(ip[6:])&fragmentBits == 0 &&
		ip[offTTL] > 0 && ip[offProtocol] == protocol && checksumValid(ip[:ipSize], 0)
}

func checksumValid(covered []byte, pseudo uint64) bool {
	var sum checksum.Sum
	return sum.AddBytes(covered).Add(pseudo).Fold() == 0xffff
}
