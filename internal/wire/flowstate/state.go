// Package flowstate has the flow types that package conntrack shares with the rest of fwd. They
// are here so that they are not part of conntrack's public API.
package flowstate

// State is a flow's TCP or UDP tracking state.
type State uint8

// The states, which package conntrack describes. The values are a stored format.
const (
	Fresh State = iota + 1
	SynSent
	SynReceived
	Established
	HalfClosed
	Closing
	Closed
	Unconfirmed
	Confirmed
)

// Open reports whether a flow in this state counts as load on its backend.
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
