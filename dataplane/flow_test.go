package dataplane_test

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"

	"example.com/fwd/internal/lab/frames"
	"example.com/fwd/internal/lab/simulate"
	"example.com/fwd/internal/wire/packet"
)

var be = binary.BigEndian

var protocols = []uint8{packet.TCP, packet.UDP}

// flow plays both ends of a connection, and knows what each should receive.
type flow struct {
	*rig
	proto                 uint8
	from                  netip.AddrPort
	seenAs                netip.AddrPort // by the backend; learned from the first packet
	clientSeq, backendSeq uint32
}

func (r *rig) flow(proto uint8, port uint16) *flow {
	return &flow{rig: r, proto: proto, from: netip.AddrPortFrom(r.client, port), clientSeq: 0xfffffff0, backendSeq: 5000}
}

// open returns a flow that is established.
func (r *rig) open(proto uint8, port uint16) *flow {
	r.t.Helper()
	f := r.flow(proto, port)
	f.handshake()
	return f
}

func (f *flow) handshake() {
	f.t.Helper()
	f.send(f.request(syn, ""))
	f.answer(f.reply(syn|ack, ""))
	f.send(f.request(ack, ""))
}

func (f *flow) close() {
	f.t.Helper()
	f.send(f.request(fin|ack, ""))
	f.answer(f.reply(fin|ack, ""))
	f.send(f.request(ack, ""))
}

func (f *flow) service() netip.AddrPort { return netip.AddrPortFrom(f.vip, 80) }

func (f *flow) request(flags uint8, payload string) frames.Segment {
	s := frames.Segment{Proto: f.proto, Src: f.from, Dst: f.service(), Flags: flags, Seq: f.clientSeq, Payload: []byte(payload)}
	if flags&ack != 0 {
		s.Ack = f.backendSeq
	}
	return s
}

func (f *flow) reply(flags uint8, payload string) frames.Segment {
	return frames.Segment{Proto: f.proto, Src: f.server(), Dst: f.seenAs, Flags: flags, Seq: f.backendSeq, Ack: f.clientSeq, Payload: []byte(payload)}
}

func next(s frames.Segment) uint32 {
	if s.Flags&(syn|fin) != 0 {
		s.Seq++
	}
	return s.Seq + uint32(len(s.Payload))
}

func routed(s frames.Segment) frames.Segment {
	s.TTL = cmp.Or(s.TTL, 64) - 1
	return s
}

func finished(s frames.Segment) frames.Segment {
	if s.Checksum == frames.ChecksumPartial {
		s.Checksum = frames.ChecksumValid
	}
	return s
}

// atBackend is a client's segment as the backend should get it.
func (f *flow) atBackend(s frames.Segment) frames.Segment {
	if f.translates() {
		s.Src, s.Dst = f.seenAs, f.server()
	}
	if f.mode != "dsr" {
		s = routed(s)
	}
	return finished(s)
}

// atClient is a backend's segment as the client should get it.
func (f *flow) atClient(s frames.Segment) frames.Segment {
	s.Src, s.Dst = f.service(), f.from
	return finished(routed(s))
}

func (f *flow) learn(sent []simulate.Sent) {
	f.t.Helper()
	if f.seenAs.IsValid() {
		return
	}
	f.seenAs = f.from
	if f.mode == "fullnat" {
		src, _ := frames.Endpoints(f.only(sent))
		f.seenAs = netip.AddrPortFrom(f.snat, src.Port())
	}
}

// send expects a client's segment to reach the backend.
func (f *flow) send(s frames.Segment) {
	f.t.Helper()
	sent := f.feed(front, s.IP())
	f.learn(sent)
	f.expect(sent, nil, f.delivered(f.atBackend(s).IP(), s.TrafficClass, sent))
	f.clientSeq = next(s)
}

// answer expects a backend's segment to reach the client, if it passes through.
func (f *flow) answer(s frames.Segment) {
	f.t.Helper()
	if f.translates() {
		f.expect(f.feed(back, s.IP()), nil, f.toClient(f.atClient(s).IP()))
	}
	f.backendSeq = next(s)
}

func (s setup) overhead() int {
	if !s.tunnels() {
		return 0
	}
	return s.outer.headerSize + map[string]int{"gre": 4, "gue": 12}[s.mode]
}

// delivered is the frame that should carry a packet to the backend. A tunnel's
// entropy is secret, so it is taken from what was sent.
func (r *rig) delivered(ip []byte, class uint8, sent []simulate.Sent) simulate.Sent {
	r.t.Helper()
	if !r.tunnels() {
		return r.toBackend(ip)
	}
	if len(sent) == 0 {
		r.t.Fatalf("nothing was sent; dropped %v", r.Drops())
	}
	got, header := frames.StripEthernet(sent[0].Bytes), frames.Header{TrafficClass: class}
	if r.outer.vip.Is6() {
		header.FlowLabel = be.Uint32(got) & 0xfffff
	}
	src, dst := r.outer.ownBehind, r.outer.backend
	switch r.mode {
	case "ipip":
		return r.toBackend(header.Wrap(src, dst, uint8(r.protoInside), ip))
	case "gre":
		return r.toBackend(header.Wrap(src, dst, 47, append(be.AppendUint32(nil, uint32(r.etherInside)), ip...)))
	}
	outer := frames.Segment{
		Header: header, Proto: packet.UDP, Dst: netip.AddrPortFrom(dst, 6080),
		Src:     netip.AddrPortFrom(src, be.Uint16(got[r.outer.headerSize:])|0xc000),
		Payload: slices.Concat([]byte{0, byte(r.protoInside), 0, 0}, ip),
	}
	if r.outer.vip.Is4() {
		outer.Checksum = frames.ChecksumAbsent
	}
	return r.toBackend(outer.IP())
}

// inner is what the backend has of these frames, once it has unwrapped them.
func (r *rig) inner(sent []simulate.Sent) (packets [][]byte) {
	r.t.Helper()
	for _, s := range sent {
		ip := frames.StripEthernet(s.Bytes)
		if err := frames.Check(ip); err != nil {
			r.t.Fatalf("%v: %x", err, ip)
		}
		packets = append(packets, ip[r.overhead():])
	}
	return packets
}

// reset is a bare RST, as fwd makes them.
func reset(src, dst netip.AddrPort, flags uint8, seq, acknowledged uint32) []byte {
	ip := frames.Segment{Proto: packet.TCP, Src: src, Dst: dst, Flags: flags, Seq: seq, Ack: acknowledged}.IP()
	const windowFromEnd = 6
	clear(ip[len(ip)-windowFromEnd:])
	return frames.FixChecksums(ip)
}

// resets are what both ends get when fwd gives their connection up.
func (f *flow) resets() []simulate.Sent {
	onward := f.atBackend(f.request(0, ""))
	return []simulate.Sent{
		f.toClient(reset(f.service(), f.from, rst|ack, f.backendSeq, f.clientSeq)),
		f.toBackend(reset(onward.Src, onward.Dst, rst, f.clientSeq, 0)),
	}
}

// rejection is the answer of a closed port to a client.
func (f *flow) rejection(s frames.Segment) simulate.Sent {
	switch {
	case s.Proto != packet.TCP:
		return f.toClient(frames.Header{}.ICMPError(frames.PortUnreachable, 0, f.vip, s.IP()))
	case s.Flags&ack == 0:
		return f.toClient(reset(s.Dst, s.Src, rst|ack, 0, next(s)))
	}
	return f.toClient(reset(s.Dst, s.Src, rst, s.Ack, 0))
}

func (f *flow) expectRejected(s frames.Segment, counted counts) {
	f.t.Helper()
	counted[map[uint8]string{packet.TCP: "resets_sent", packet.UDP: "icmp_sent"}[s.Proto]]++
	f.expect(f.feed(front, s.IP()), counted, f.rejection(s))
}
