package wire

import (
	"encoding/binary"
	"math"
	"net/netip"
	"slices"

	"example.com/fwd/checksum"
)

// FrameSize is the size of a closed loop's client frames, for UDP over IPv4.
const FrameSize = 64

// Offsets in a client's frame.
const (
	offIP         = 14
	offIPChecksum = 24
	// HeaderSize is where the payload starts in IPv4. Its first word is the flow's number.
	HeaderSize = 42

	protoUDP = 17
	ttl      = 64
)

var be = binary.BigEndian

// Template writes clients' UDP frames of one size.
type Template struct {
	header            []byte
	ipv6              bool
	offClient, offUDP int          // the first is of the address's last four bytes
	ipSum, udpSum     checksum.Sum // of all that the flows share
}

// NewTemplate prepares frames of the traffic's FrameSize or more.
func NewTemplate(traffic Traffic, size int) *Template {
	source, destination := traffic.Addr(netip.IPv4Unspecified()).AsSlice(), traffic.Addr(VIP).AsSlice()
	t := &Template{ipv6: traffic.IPv6, offUDP: offIP + traffic.IPSize()}
	t.offClient = t.offUDP - len(destination) - 4
	h, length := slices.Concat(BalancerMAC, FarMAC), size-t.offUDP
	if t.ipv6 {
		h = append(be.AppendUint16(append(h, 0x86, 0xdd, 0x60, 0, 0, 0), uint16(length)), protoUDP, ttl)
	} else {
		h = append(be.AppendUint16(append(h, 0x08, 0x00, 0x45, 0), uint16(size-offIP)), 0, 0, 0, 0, ttl, protoUDP, 0, 0)
	}
	t.header = be.AppendUint16(be.AppendUint32(slices.Concat(h, source, destination), ServicePort), uint16(length))
	t.ipSum = t.ipSum.AddBytes(t.header[offIP:t.offUDP])
	t.udpSum = t.udpSum.AddBytes(t.header[len(h):]).Add(uint64(protoUDP + length))
	return t
}

// Write writes a flow's headers and number into frame. The rest of frame must be zero.
func (t *Template) Write(frame []byte, flow uint32) {
	copy(frame, t.header)
	client, port := clientOf(flow), portOf(flow)
	udp := ^t.udpSum.Add(uint64(client) + uint64(port) + uint64(flow)).Fold()
	if udp == 0 {
		udp = 0xffff
	}
	if !t.ipv6 {
		be.PutUint16(frame[offIPChecksum:], ^t.ipSum.Add(uint64(client)).Fold())
	}
	be.PutUint32(frame[t.offClient:], client)
	be.PutUint16(frame[t.offUDP:], port)
	be.PutUint16(frame[len(t.header):], udp)
	be.PutUint32(frame[len(t.header)+2:], flow)
}

// Order visits each of a number of flows once, and then starts again.
type Order struct {
	Flows, Stride, Position uint32
}

// Sequential visits flows by their numbers. It is the order to fill a table in.
func Sequential(flows int) Order { return Order{Flows: uint32(flows), Stride: 1} }

// Endless has more flows than any table holds or any run reaches.
func Endless() Order { return Sequential(math.MaxInt32) }

// Scattered strides by the golden ratio, so that consecutive flows lie far apart
// in a table that was filled in Sequential order.
func Scattered(flows int) Order {
	stride := max(int(float64(flows)/math.Phi), 1)
	for gcd(stride, flows) != 1 {
		stride--
	}
	return Order{Flows: uint32(flows), Stride: uint32(stride)}
}

// Next returns the next flow's number.
func (o *Order) Next() uint32 {
	flow := o.Position
	o.Position += o.Stride
	if o.Position >= o.Flows {
		o.Position -= o.Flows
	}
	return flow
}

func gcd(a, b int) int {
	for b != 0 {
		a, b = b, a%b
	}
	return a
}
