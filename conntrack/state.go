package conntrack

import "time"

// State is how far a flow has come.
type State uint8

const (
	// Fresh is a flow whose first packet has yet to be tracked.
	Fresh State = iota + 1
	// SynSent is a TCP flow of which only the client's first segment was seen.
	SynSent
	// SynReceived is a TCP flow whose backend has answered the SYN.
	SynReceived
	// Established is a TCP flow whose handshake is complete.
	Established
	// HalfClosed is a TCP flow with a FIN, on which data may still move.
	HalfClosed
	// Closing is an untranslated TCP flow whose client has sent a FIN. The
	// backend's half cannot be seen, and nothing suggests that it is open.
	Closing
	// Closed is a TCP flow that both sides have closed, or one has reset.
	Closed
	// Unconfirmed is a UDP flow of one datagram.
	Unconfirmed
	// Confirmed is a UDP flow of more than one datagram.
	Confirmed
)

// Open reports whether a flow in this state is load on its backend.
func (s State) Open() bool { return s != Closing && s != Closed }

// Lasting reports whether a flow in this state is never evicted.
func (s State) Lasting() bool { return s == Established || s == HalfClosed || s == Confirmed }

// Opening reports whether a TCP flow in this state is in its handshake.
func (s State) Opening() bool { return s == SynSent || s == SynReceived }

var stateNames = [...]string{
	Fresh: "fresh", SynSent: "syn_sent", SynReceived: "syn_received", Established: "established",
	HalfClosed: "half_closed", Closing: "closing", Closed: "closed", Unconfirmed: "unconfirmed", Confirmed: "confirmed",
}

func (s State) String() string {
	if s == 0 || int(s) >= len(stateNames) {
		return "invalid"
	}
	return stateNames[s]
}

// State is the flow's state.
func (f *Flow) State() State { return State(f.record.status & stateMask) }

func (f *Flow) setState(s State) { f.record.status = f.record.status&^stateMask | uint8(s) }

// TrackUDP notes a datagram in either direction.
func (f *Flow) TrackUDP() {
	if f.State() == Fresh {
		f.setState(Unconfirmed)
	} else {
		f.setState(Confirmed)
	}
}

// closedLinger lets late retransmissions through, yet frees a NAT port soon.
const closedLinger = 10 * time.Second

// Timeouts say how long a flow may stay silent in each state.
type Timeouts struct {
	byState [stateMask + 1]time.Duration
}

// Of is the timeout of a state.
func (t *Timeouts) Of(s State) time.Duration { return t.byState[s&stateMask] }

// NewTimeouts builds Timeouts. The closing timeout holds from the first FIN; a
// Closed flow gets the same, but no more than ten seconds.
func NewTimeouts(halfOpen, established, closing, udp time.Duration) Timeouts {
	return Timeouts{[...]time.Duration{
		Fresh: halfOpen, SynSent: halfOpen, SynReceived: halfOpen,
		Established: established,
		HalfClosed:  closing, Closing: closing,
		Closed:      min(closing, closedLinger),
		Unconfirmed: udp, Confirmed: udp,
		stateMask: 0,
	}}
}
