package conntrack

import (
	"time"

	"example.com/fwd/internal/wire/flowstate"
)

// State is how far a flow has come. Besides String, it has the methods Open (the
// flow is load on its backend), Opening (it is in a TCP handshake) and Lasting
// (it is never evicted).
type State = flowstate.State

const (
	// Fresh is a flow whose first packet has yet to be tracked.
	Fresh State = flowstate.Fresh
	// SynSent is a TCP flow of which only the client's first segment was seen.
	SynSent State = flowstate.SynSent
	// SynReceived is a TCP flow whose backend has answered the SYN.
	SynReceived State = flowstate.SynReceived
	// Established is a TCP flow whose handshake is complete.
	Established State = flowstate.Established
	// HalfClosed is a TCP flow with a FIN, on which data may still move.
	HalfClosed State = flowstate.HalfClosed
	// Closing is an untranslated TCP flow whose client has sent a FIN. The
	// backend's half cannot be seen, and nothing suggests that it is open.
	Closing State = flowstate.Closing
	// Closed is a TCP flow that both sides have closed, or one has reset.
	Closed State = flowstate.Closed
	// Unconfirmed is a UDP flow of one datagram.
	Unconfirmed State = flowstate.Unconfirmed
	// Confirmed is a UDP flow of more than one datagram.
	Confirmed State = flowstate.Confirmed
)

// State is the flow's state.
func (f *Flow) State() State { return State(f.entry.status & stateMask) }

func (f *Flow) setState(s State) { f.entry.status = f.entry.status&^stateMask | uint8(s) }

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
