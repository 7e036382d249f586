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

	atTTL, atProtocol, atIPSum, atSource, atDestination = 8, 9, 10, 12, 16
	atSourcePort, atDestinationPort, atUDPSum           = 20, 22, 26

	protoIPIP, protoUDP = 4, 17
)

var (
	be = binary.BigEndian
	// tunnelSource is the simulated host's address on its back link.
	tunnelSource = [4]byte{10, 1, 0, 1}
)

// judge does in memory what the reflector does on a veth.
type judge struct {
	mode     wire.Rewrite
	template *wire.Template
	snat     [4]byte // the first
	backends [wire.Backends]struct {
		addr     [4]byte
		ethernet [ethernetSize]byte
	}
}

func newJudge(mode wire.Rewrite) *judge {
	j := &judge{mode: mode, template: wire.NewTemplate(wire.FrameSize), snat: onBackLink(wire.SNAT(0)).As4()}
	for n := range j.backends {
		addr := onBackLink(wire.Backend(n))
		to, from := simulate.NeighbourMAC(addr), simulate.PortMAC(simulate.Back)
		j.backends[n].addr = addr.As4()
		copy(j.backends[n].ethernet[:], append(append(to[:], from[:]...), 0x08, 0x00))
	}
	return j
}

// accepts reports whether a frame is a flow's, rewritten for one of the backends.
func (j *judge) accepts(frame []byte, flow uint32) bool {
	size := wire.FrameSize
	if j.mode == wire.IPIP {
		size += ipSize
	}
	if len(frame) != size || frame[5]-1 >= wire.Backends {
		return false
	}
	backend := &j.backends[frame[5]-1]
	if [ethernetSize]byte(frame) != backend.ethernet || j.mode == wire.IPIP && !isTunnelTo(frame[ethernetSize:], backend.addr) {
		return false
	}
	var sent [wire.FrameSize]byte
	j.template.Write(sent[:], flow)
	got, want := frame[size-datagramSize:], sent[ethernetSize:]
	if j.mode != wire.DSR {
		want[atTTL]--
	}
	if j.mode.Translates() {
		copy(want[atDestination:], backend.addr[:])
		be.PutUint16(want[atDestinationPort:], wire.BackendPort)
	}
	if j.mode == wire.FullNAT {
		if be.Uint32(got[atSource:])-be.Uint32(j.snat[:]) >= wire.SNATAddresses || be.Uint16(got[atSourcePort:]) < wire.FirstPort {
			return false
		}
		copy(want[atSource:atDestination], got[atSource:])
		copy(want[atSourcePort:atDestinationPort], got[atSourcePort:])
	}
	copy(want[atIPSum:atSource], got[atIPSum:])
	copy(want[atUDPSum:atUDPSum+2], got[atUDPSum:])
	return bytes.Equal(got, want) && sumsUp(got[:ipSize], 0) &&
		be.Uint16(got[atUDPSum:]) != 0 && sumsUp(got[atSource:], protoUDP+datagramSize-ipSize)
}

func isTunnelTo(ip []byte, backend [4]byte) bool {
	const fragmentBits = 0x3fff
	return be.Uint32(ip) == 0x4500<<16|ipSize+datagramSize && be.Uint16(ip[6:])&fragmentBits == 0 &&
		ip[atTTL] > 0 && ip[atProtocol] == protoIPIP && sumsUp(ip[:ipSize], 0) &&
		[4]byte(ip[atSource:]) == tunnelSource && [4]byte(ip[atDestination:]) == backend
}

func sumsUp(covered []byte, pseudo uint64) bool {
	var sum checksum.Sum
	return sum.AddBytes(covered).Add(pseudo).Fold() == 0xffff
}
