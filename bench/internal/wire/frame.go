package wire

import (
	"encoding/binary"
	"math"

	"example.com/fwd/checksum"
)

// FrameSize is the size of a closed loop's client frames.
const FrameSize = 64

// Offsets in a client's frame.
const (
	offIP          = 14
	offIPChecksum  = 24
	offSource      = 26
	offUDP         = 34
	offUDPChecksum = 40
	// HeaderSize is where the payload starts. Its first word is the flow's number.
	HeaderSize = 42

	protoUDP = 17
	ttl      = 64
)

var be = binary.BigEndian

// Template writes clients' frames of one size.
type Template struct {
	header        [48]byte
	ipSum, udpSum checksum.Sum // of all that the flows share
}

// NewTemplate prepares frames of FrameSize bytes or more.
func NewTemplate(size int) *Template {
	t := &Template{}
	h := append(append(t.header[:0], BalancerMAC...), FarMAC...)
	h = be.AppendUint16(append(h, 0x08, 0x00, 0x45, 0), uint16(size-offIP))
	h = append(append(h, 0, 0, 0, 0, ttl, protoUDP, 0, 0, 0, 0, 0, 0), VIP.AsSlice()...)
	h = be.AppendUint16(be.AppendUint32(h, ServicePort), uint16(size-offUDP))
	t.ipSum = t.ipSum.AddBytes(h[offIP:offUDP])
	t.udpSum = t.udpSum.AddBytes(h[offSource:]).Add(uint64(protoUDP + size - offUDP))
	return t
}

// Write writes a flow's headers and number into frame. The rest of frame must be zero.
func (t *Template) Write(frame []byte, flow uint32) {
	h := (*[len(t.header)]byte)(frame)
	*h = t.header
	client, port := clientOf(flow), portOf(flow)
	udp := ^t.udpSum.Add(uint64(client) + uint64(port) + uint64(flow)).Fold()
	if udp == 0 {
		udp = 0xffff
	}
	be.PutUint16(h[offIPChecksum:], ^t.ipSum.Add(uint64(client)).Fold())
	be.PutUint32(h[offSource:], client)
	be.PutUint16(h[offUDP:], port)
	be.PutUint16(h[offUDPChecksum:], udp)
	be.PutUint32(h[HeaderSize:], flow)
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
