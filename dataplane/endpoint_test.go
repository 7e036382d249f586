package dataplane_test

import (
	"net/netip"

	"example.com/fwd/internal/lab/frames"
	"example.com/fwd/internal/wire/packet"
)

// endpoint is a small TCP after RFC 9293 and RFC 5961. It counts bytes and keeps
// none, takes them only in order, and repeats all that is unacknowledged at each tick.
type endpoint struct {
	local, remote netip.AddrPort
	state         tcpState
	// first is its initial number, and the other three follow the RFC's SND.UNA,
	// the end of what has been written, and RCV.NXT.
	first, unacked, written, expected uint32
	received                          int
	windowOpen, closed, peerClosed    bool
	challenged                        bool // since the last tick
	send                              func(frames.Segment)
}

type tcpState int

const (
	synSent tcpState = iota
	synReceived
	connected
	gone // closed, reset or lost
)

const modelWindow, modelMSS = 0xffff, 100

func after(a, b uint32) bool { return int32(a-b) > 0 }

func (e *endpoint) emit(flags uint8, seq uint32, size uint32) {
	s := frames.Segment{Proto: packet.TCP, Src: e.local, Dst: e.remote, Flags: flags, Seq: seq, Payload: make([]byte, size)}
	if flags&ack != 0 {
		s.Ack = e.expected
	}
	e.send(s)
}

// end is the number that follows all that it has to send.
func (e *endpoint) end() uint32 {
	if e.closed {
		return e.written + 1
	}
	return e.written
}

func (e *endpoint) acknowledge() {
	if e.windowOpen {
		e.emit(ack, e.end(), 0)
	} else {
		e.emit(ack, e.unacked, 0)
	}
}

func (e *endpoint) tick() {
	e.challenged = false
	switch {
	case e.state == synSent:
		e.emit(syn, e.first, 0)
	case e.state == synReceived:
		e.emit(syn|ack, e.first, 0)
	case e.state == gone || e.unacked == e.end():
	case !e.windowOpen:
		e.emit(ack, e.unacked-1, 0)
	default:
		for seq := e.unacked; after(e.written, seq); seq += modelMSS {
			e.emit(ack, seq, min(modelMSS, e.written-seq))
		}
		if e.closed {
			e.emit(fin|ack, e.written, 0)
		}
	}
}

// refuseSegment answers as a closed port does.
func refuseSegment(s *packet.Packet, send func(frames.Segment)) {
	answer := frames.Segment{Proto: packet.TCP, Src: s.Destination(), Dst: s.Source(), Flags: rst, Seq: s.TCP().Ack()}
	if s.TCP().Flags()&ack == 0 {
		answer.Flags, answer.Ack = rst|ack, s.TCP().NextSeq()
	}
	if s.TCP().Flags()&rst == 0 {
		send(answer)
	}
}

func (e *endpoint) receive(s *packet.Packet) {
	h := s.TCP()
	has := func(flag uint8) bool { return h.Flags()&flag != 0 }
	inWindow := h.Seq()-e.expected < modelWindow || after(e.expected, h.Seq()) && after(h.NextSeq(), e.expected)
	switch {
	case e.state != connected && has(ack) && h.Ack() != e.first+1 && !has(rst):
		refuseSegment(s, e.send)
	case e.state == synSent && (!has(ack) || h.Ack() != e.first+1):
	case has(rst) && (e.state == synSent || h.Seq() == e.expected):
		e.state = gone
	case e.state == synSent:
		if has(syn) {
			e.state, e.unacked, e.expected, e.windowOpen = connected, h.Ack(), h.Seq()+1, h.Window() > 0
			e.acknowledge()
		}
	case has(rst) && !inWindow:
	case has(rst|syn) || !inWindow || after(h.Ack(), e.end()):
		if !e.challenged {
			e.acknowledge()
		}
		e.challenged = true
	case has(ack):
		e.accept(h, len(s.Payload()))
	}
}

func (e *endpoint) accept(h packet.TCPHeader, size int) {
	e.state, e.windowOpen = connected, h.Window() > 0
	if after(h.Ack(), e.unacked) {
		e.unacked = h.Ack()
	}
	if h.NextSeq() != h.Seq() {
		if !after(h.Seq(), e.expected) {
			e.received += size - int(e.expected-h.Seq())
			e.expected, e.peerClosed = h.NextSeq(), h.Flags()&fin != 0
		}
		e.acknowledge()
	}
	if e.closed && e.peerClosed && e.unacked == e.end() {
		e.state = gone
	}
}
