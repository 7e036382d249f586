package packet

import "example.com/fwd/checksum"

// TCP flags.
const (
	FIN = 0x01
	SYN = 0x02
	RST = 0x04
	PSH = 0x08
	ACK = 0x10
	CWR = 0x80
)

// The TCP header (RFC 9293).
const (
	tcpSeq      = 4
	tcpAck      = 8
	tcpOffset   = 12
	tcpFlags    = 13
	tcpWindow   = 14
	tcpChecksum = 16
	tcpSize     = 20
)

// TCPHeader is a validated TCP header and its payload.
type TCPHeader []byte

// TCP is the packet's TCP header. The packet must be a TCP Segment.
func (p *Packet) TCP() TCPHeader { return p.Transport() }

// Flags are the control bits.
func (h TCPHeader) Flags() uint8 { return h[tcpFlags] }

// Seq is the sequence number.
func (h TCPHeader) Seq() uint32 { return be.Uint32(h[tcpSeq:]) }

// Ack is the acknowledgement number.
func (h TCPHeader) Ack() uint32 { return be.Uint32(h[tcpAck:]) }

// Window is the window field, unscaled.
func (h TCPHeader) Window() uint16 { return be.Uint16(h[tcpWindow:]) }

// NextSeq is the sequence number that follows this segment.
func (h TCPHeader) NextSeq() uint32 {
	flags := uint32(h.Flags())
	return h.Seq() + uint32(len(h)-h.size()) + flags&FIN + flags&SYN>>1
}

// IsInitialSYN reports whether the segment has SYN, and none of ACK, RST and FIN.
func (h TCPHeader) IsInitialSYN() bool { return h.Flags()&(SYN|ACK|RST|FIN) == SYN }

// SetSeq changes the sequence number.
func (h TCPHeader) SetSeq(seq uint32) { h.setWord(tcpSeq, seq) }

// SetAck changes the acknowledgement number.
func (h TCPHeader) SetAck(ack uint32) { h.setWord(tcpAck, ack) }

// SetWindow changes the window field.
func (h TCPHeader) SetWindow(window uint16) {
	updateChecksum(h[tcpChecksum:], checksum.Sum(0).Replace(uint64(h.Window()), uint64(window)))
	be.PutUint16(h[tcpWindow:], window)
}

func (h TCPHeader) setWord(at int, value uint32) {
	if len(h) >= tcpChecksum+2 { // an ICMP error may quote less
		updateChecksum(h[tcpChecksum:], checksum.Sum(0).Replace(uint64(be.Uint32(h[at:])), uint64(value)))
	}
	be.PutUint32(h[at:], value)
}

func (h TCPHeader) size() int { return int(h[tcpOffset]>>4) * 4 }
