package inmemory

import (
	"bytes"

	"example.com/fwd/bench/internal/wire"
	"example.com/fwd/checksum"
	"example.com/fwd/conntrack"
	"example.com/fwd/internal/lab/simulate"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/flowrecord"
)

const (
	replyTTL = 64
	// Replies are IPv4. These are offsets in their packets.
	offSource, offSourcePort, offUDPSum = 12, 20, 26
)

// writeReply writes into frame the reply of a flow's backend.
func (w *worker) writeReply(frame []byte, flow uint32) {
	var r flowrecord.Record
	w.records.Fill(&r, flow, conntrack.Confirmed)
	w.writeDatagram(frame, flow, r.Reply, replyTTL)
}

// acceptsReply reports whether a frame is a flow's reply, rewritten for its client.
func (w *worker) acceptsReply(frame []byte, flow uint32) bool {
	var want [wire.FrameSize]byte
	request := wire.Traffic{}.Tuple(flow)
	w.writeDatagram(want[:], flow, request.Reverse(), replyTTL-1)
	to, from := simulate.NeighbourMAC(simulate.Router(simulate.Front, wire.VIP)), simulate.PortMAC(simulate.Front)
	copy(want[:], to[:])
	copy(want[len(to):], from[:])
	return bytes.Equal(frame, want[:])
}

// writeDatagram writes a flow's client frame into frame, and replaces its tuple and TTL.
func (w *worker) writeDatagram(frame []byte, flow uint32, t packet.Tuple, ttl uint8) {
	w.template.Write(frame, flow)
	ip := frame[ethernetSize:wire.FrameSize]
	be.PutUint64(ip[offSource:], t.To4().Addresses)
	be.PutUint32(ip[offSourcePort:], t.To4().Ports)
	ip[offTTL] = ttl
	clear(ip[offIPSum:][:2])
	clear(ip[offUDPSum:][:2])
	var sum checksum.Sum
	be.PutUint16(ip[offIPSum:], ^sum.AddBytes(ip[:ipSize]).Fold())
	udpSum := ^sum.AddBytes(ip[offSource:]).Add(protoUDP + udpSize).Fold()
	if udpSum == 0 {
		udpSum = 0xffff
	}
	be.PutUint16(ip[offUDPSum:], udpSum)
}
