package inmemory

import (
	"bytes"
	"encoding/binary"

	"example.com/fwd/bench/internal/wire"
	"example.com/fwd/checksum"
	"example.com/fwd/internal/lab/simulate"
)

// Sizes, and offsets in an IPv4 packet.
const (
	ethernetSize, ipSize = 14, 20
	datagramSize         = wire.FrameSize - ethernetSize

	offTTL, offProtocol, offIPSum, offSource, offDestination = 8, 9, 10, 12, 16
	offSourcePort, offDestinationPort, offUDPSum             = 20, 22, 26

	protoIPIP, protoUDP = 4, 17
)

var (
	be = binary.BigEndian
	// tunnelSource is the simulated host's address on its back link.
	tunnelSource = [4]byte{10, 1, 0, 1}
)

// verifier checks forwarded frames in memory, as the reflector does on a veth.
type verifier struct {
	mode     wire.Rewrite
	template *wire.Template
	snat     [4]byte // the first SNAT address
	backends [wire.Backends]struct {
		addr     [4]byte
		ethernet [ethernetSize]byte
	}
}

func newVerifier(mode wire.Rewrite) *verifier {
	v := &verifier{mode: mode, template: wire.NewTemplate(wire.FrameSize), snat: onBackLink(wire.SNAT(0)).As4()}
	for n := range v.backends {
		addr := onBackLink(wire.Backend(n))
		to, from := simulate.NeighbourMAC(addr), simulate.PortMAC(simulate.Back)
		v.backends[n].addr = addr.As4()
		copy(v.backends[n].ethernet[:], append(append(to[:], from[:]...), 0x08, 0x00))
	}
	return v
}

// accepts reports whether a frame is the flow's request, correctly rewritten for a backend.
func (v *verifier) accepts(frame []byte, flow uint32) bool {
	size := wire.FrameSize
	if v.mode == wire.IPIP {
		size += ipSize
	}
	if len(frame) != size || frame[5]-1 >= wire.Backends {
		return false
	}
	backend := &v.backends[frame[5]-1]
	if [ethernetSize]byte(frame) != backend.ethernet || v.mode == wire.IPIP && !isTunnelTo(frame[ethernetSize:], backend.addr) {
		return false
	}
	var sent [wire.FrameSize]byte
	v.template.Write(sent[:], flow)
	got, want := frame[size-datagramSize:], sent[ethernetSize:]
	if v.mode != wire.DSR {
		want[offTTL]--
	}
	if v.mode.Translates() {
		copy(want[offDestination:], backend.addr[:])
		be.PutUint16(want[offDestinationPort:], wire.BackendPort)
	}
	if v.mode == wire.FullNAT {
		if be.Uint32(got[offSource:])-be.Uint32(v.snat[:]) >= wire.SNATAddresses || be.Uint16(got[offSourcePort:]) < wire.FirstPort {
			return false
		}
		copy(want[offSource:offDestination], got[offSource:])
		copy(want[offSourcePort:offDestinationPort], got[offSourcePort:])
	}
	copy(want[offIPSum:offSource], got[offIPSum:])
	copy(want[offUDPSum:offUDPSum+2], got[offUDPSum:])
	return bytes.Equal(got, want) && checksumValid(got[:ipSize], 0) &&
		be.Uint16(got[offUDPSum:]) != 0 && checksumValid(got[offSource:], protoUDP+datagramSize-ipSize)
}

func isTunnelTo(ip []byte, backend [4]byte) bool {
	const fragmentBits = 0x3fff
	return be.Uint32(ip) == 0x4500<<16|ipSize+datagramSize && be.Uint16(ip[6:])&fragmentBits == 0 &&
		ip[offTTL] > 0 && ip[offProtocol] == protoIPIP && checksumValid(ip[:ipSize], 0) &&
		[4]byte(ip[offSource:]) == tunnelSource && [4]byte(ip[offDestination:]) == backend
}

func checksumValid(covered []byte, pseudo uint64) bool {
	var sum checksum.Sum
	return sum.AddBytes(covered).Add(pseudo).Fold() == 0xffff
}
