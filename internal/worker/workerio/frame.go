// Package workerio has the types that pass between a worker and the rest of fwd:
// frames in, packets out, and counters, probes and explanations for the control plane.
package workerio

import (
	"example.com/fwd/conntrack"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/xdp/xsk"
)

// Frame is a packet on its way through a pipeline.
type Frame struct {
	packet.Packet
	// Start is where the Ethernet frame begins in Buf. It ends at End.
	Start int

	// The pipeline fills in these fields.
	Plain    *packet.Plain      // if set, the embedded Packet may not be filled in yet
	Listener *snapshot.Listener // nil unless the packet is to a service
	From     conntrack.Direction
	Parsed   bool // a whole TCP or UDP packet, fully parsed
	Fault    packet.Fault
	Hash     uint64 // in the flow table
	FlowHash uint64 // Maglev's, or 0 if that is not known yet

	InRing bool // the frame is Desc of an AF_XDP ring, and has not been sent yet
	Desc   xsk.Desc

	// A reassembled datagram leaves in fragments like those it came in.
	FragmentSize int
	FragmentID   uint32
}

// Load makes f the Ethernet frame in buf[start:end]. The pipeline may write to
// the packet.Headroom bytes in front of it.
func (f *Frame) Load(buf []byte, start, end int) { f.Buf, f.Start, f.End = buf, start, end }

// Output takes what a pipeline sends, and reports whether there was room. It
// must be done with a packet's bytes when it returns, unless they are in a
// frame that the pipeline was given.
type Output interface {
	// Link sends the Ethernet frame f.Buf[f.Start:f.End] on a port, tagged already.
	Link(port uint8, f *Frame) bool
	// Kernel has the kernel route an IP packet towards an address.
	Kernel(ip []byte, towards packet.Addr) bool
	// Return has the kernel receive the Ethernet frame f.Buf[f.Start:f.End] on an interface.
	Return(ifindex int, f *Frame) bool
	// Probe passes on an IP packet that may answer a probe.
	Probe(ip []byte) bool
}
