package conntrack

import (
	"example.com/fwd/internal/wire/flowstate"
	"example.com/fwd/internal/wire/packet"
)

// Segment is what the state machine needs of a TCP segment.
type Segment struct {
	Flags uint8
	Seq   uint32
	Next  uint32 // the sequence number that follows the segment
	Ack   uint32
}

// sequence is how far one side has sent, and how far it has acknowledged.
type sequence struct {
	next, ack uint32
}

const (
	// A handshake's numbers are this close to the SYN's, even with data in
	// the SYN or a lost first ACK.
	handshakeSlack = 1 << 16
	// A number further back than this is not a retransmission. It belongs to
	// a new connection, or what we hold came from a stray segment.
	retransmitSlack = 1 << 26
	// One side's consecutive segments are this close in both their numbers. A
	// blind guess at the two is right once in four million tries.
	dataSlack = 1 << 20
)

func within(slack, a, b uint32) bool { return a-b+slack < 2*slack }

func near(a, b uint32) bool { return within(handshakeSlack, a, b) }

func furthest(held, seen uint32) uint32 {
	if held-seen < retransmitSlack {
		return held
	}
	return seen
}

// TrackTCP moves the state machine on by one segment. Only a translated flow
// sees segments from the backend, and only such a flow can tell, and ignores,
// data that is far outside the window.
func (f *Flow) TrackTCP(from Direction, s Segment) {
	switch state := f.State(); {
	case s.Flags&packet.RST != 0:
		if f.validRST(from, s) {
			f.setState(Closed)
		}
	case state == Fresh:
		f.begin(s)
		f.setState(SynSent)
	case state <= SynReceived:
		f.trackHandshake(from, s)
	case s.Flags&(packet.SYN|packet.ACK) == packet.ACK && (!f.Translated() || f.inWindow(from, s)):
		f.trackData(from, s)
	}
}

func (f *Flow) sides(from Direction) (own, other *sequence) {
	if from == FromBackend {
		return f.backendSide(), &f.entry.client
	}
	return &f.entry.client, f.backendSide()
}

// validRST is as strict as the receiver will be (RFC 5961, section 3.2). A reset that
// is merely within the window gets a challenge ACK there, and comes again with the
// exact number.
func (f *Flow) validRST(from Direction, s Segment) bool {
	own, other := f.sides(from)
	switch state := f.State(); {
	case state == Fresh:
		return true
	case !f.Translated() && state != SynSent: // what the backend has acknowledged is not known
		return near(s.Seq, own.next)
	case state == SynSent && from == FromBackend: // it need not acknowledge a SYN's data
		return s.Flags&packet.ACK != 0 && other.next-s.Ack < handshakeSlack
	case state == SynSent:
		return s.Seq == own.next
	}
	return s.Seq == own.next || s.Seq == other.ack
}

// inWindow reports whether a segment follows on from what either side sent. A
// backend's segments without FIN always do. They put the numbers right again after
// part of the connection has bypassed this table.
func (f *Flow) inWindow(from Direction, s Segment) bool {
	own, other := f.sides(from)
	if from == FromClient && other.ack-s.Next-1 < dataSlack {
		return false // the backend is past all of it, and will ignore it too
	}
	return within(dataSlack, s.Seq, own.next) && within(dataSlack, s.Ack, own.ack) ||
		within(dataSlack, s.Seq, other.ack) && within(dataSlack, s.Ack, other.next) ||
		from == FromBackend && s.Flags&packet.FIN == 0
}

func (f *Flow) begin(s Segment) { f.entry.client = sequence{s.Next, s.Ack} }

func (f *Flow) trackHandshake(from Direction, s Segment) {
	client, kind := &f.entry.client, s.Flags&(packet.SYN|packet.ACK)
	switch {
	case from == FromBackend && kind&packet.ACK != 0:
		// Of several SYNs, only the backend knows which one began the connection.
		if !near(s.Ack, client.next) {
			client.next = s.Ack
		}
		*f.backendSide() = sequence{s.Next, s.Ack}
		f.setState(SynReceived)
	case from == FromBackend:
	case kind == packet.SYN && f.State() == SynSent:
		f.begin(s)
	case kind == packet.ACK && f.endsHandshake(s):
		f.begin(s)
		f.setState(Established)
		f.trackData(from, s)
	case kind == packet.ACK && !f.Translated():
		f.begin(s) // some segments bypassed this table, so the next segment must follow on from this one
	}
}

// endsHandshake reports whether a client's segment shows that it is connected.
// Behind NAT it must prove that it heard the backend.
func (f *Flow) endsHandshake(s Segment) bool {
	if !f.Translated() {
		return near(s.Seq, f.entry.client.next) || s.Flags&packet.FIN != 0
	}
	return f.State() == SynReceived && near(s.Seq, f.entry.client.next) && near(s.Ack, f.backendSide().next)
}

func (f *Flow) trackData(from Direction, s Segment) {
	r := f.entry
	side, fin := &r.client, uint8(clientFIN)
	if from == FromBackend {
		side, fin = f.backendSide(), backendFIN
	}
	ackBefore := side.ack
	side.next, side.ack = furthest(side.next, s.Next), furthest(side.ack, s.Ack)
	if s.Flags&packet.FIN != 0 && s.Next == side.next { // or else it is an earlier connection's
		r.status |= fin
	}
	state := f.State()
	switch {
	case r.status&(clientFIN|backendFIN) == 0 || state == Closed:
	case f.Translated():
		f.setState(HalfClosed)
		backend := *f.backendSide()
		if r.status&(clientFIN|backendFIN) == clientFIN|backendFIN && r.client.ack == backend.next && backend.ack == r.client.next {
			f.setState(Closed)
		}
	case state == Established || side.ack-ackBefore == 1:
		f.setState(Closing) // one more is what the backend's FIN takes
	case side.ack != ackBefore:
		f.setState(HalfClosed) // the client still receives
	}
}

// Finished reports whether a SYN with the flow's key starts another connection. An
// untranslated flow sees no replies, so its client's FIN must count as the end.
func (f *Flow) Finished() bool {
	return f.State() == Closed || !f.Translated() && f.entry.status&clientFIN != 0
}

// Repeats reports whether a SYN or SYN-ACK could be a late retransmission of the one
// with which the flow's connection began.
func (f *Flow) Repeats(from Direction, s Segment) bool {
	own, other := f.sides(from)
	slack := uint32(retransmitSlack)
	if f.Finished() {
		slack = handshakeSlack // another connection is now the likelier cause
	}
	return own.next-(s.Seq+1) < slack && (from == FromClient || other.next-s.Ack < slack)
}

// Acknowledges reports whether a backend's number could be meant for the flow's client.
func (f *Flow) Acknowledges(ack uint32) bool { return within(dataSlack, ack, f.entry.client.next) }

// Sequences returns the sequence numbers that each side expects next, as far
// as the flow shows them: those with which a reset is accepted.
func (f *Flow) Sequences() (atClient, atBackend uint32) {
	client := &f.entry.client
	switch {
	case !f.Translated():
		return client.ack, client.next
	case f.State() <= SynReceived:
		return f.backendSide().next, client.next
	}
	backend := f.backendSide()
	return sentUpTo(backend.next, client.ack), sentUpTo(client.next, backend.ack)
}

// sentUpTo is how far a side has sent. If much of its data bypassed this table, its
// own number is out of date, and the other side's acknowledgement is used.
func sentUpTo(next, acknowledged uint32) uint32 {
	if int32(acknowledged-next) >= dataSlack {
		return acknowledged
	}
	return next
}

// Edits starts out zero. The flow must be translated.
func (f *Flow) Edits() *flowstate.Edits { return &f.translation().edits }

// Stash keeps a number in a translated flow until its backend answers the SYN.
func (f *Flow) Stash(n flowstate.PendingSYN) { *f.backendSide() = sequence{uint32(n >> 32), uint32(n)} }

// Stashed is what Stash was given.
func (f *Flow) Stashed() flowstate.PendingSYN {
	side := f.backendSide()
	return flowstate.PendingSYN(side.next)<<32 | flowstate.PendingSYN(side.ack)
}
