package fleet

import (
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"example.com/fwd/internal/pool"
)

// ballot is what a node finds at one time. It is immutable, and a change gets a new edition.
type ballot struct {
	Edition uint64     `json:"edition"`
	Votes   pool.Votes `json:"opinion"`
	// Asides are apart from the votes, since the first release counts all of those.
	Asides pool.Votes `json:"asides,omitempty"`
	// Standing is nil from the first release.
	Standing *Standing `json:"standing,omitempty"`

	idle bool // in this node's own: it carries no traffic
}

// Standing says how well a node could serve the VIPs. It is a wire format.
type Standing struct {
	// Ready is set if the node is ready, and with bgp has a session. SessionDown is set if it
	// lacks one.
	Ready       bool `json:"ready"`
	SessionDown bool `json:"session_down,omitempty"`
	// SteppedBack is set if nothing else keeps it from being Ready, and Yields if it did so for a mild fault.
	SteppedBack bool `json:"stepped_back,omitempty"`
	Yields      bool `json:"yields,omitempty"`
	// VIPsElsewhere is set if the VIPs float, and the host has none of them.
	VIPsElsewhere bool `json:"vips_elsewhere,omitempty"`
	// Layout is a hash of which pools serve which addresses.
	Layout uint64 `json:"layout"`
	// Faults are by listen address and pool. They do not depend on who has stepped back.
	Faults map[netip.Addr]map[string]Faults `json:"faults,omitempty"`
}

// Faults is a set of the ways in which a node fails a pool's clients.
type Faults uint8

// The faults.
const (
	CutOffIPv4  Faults = 1 // too few of the primaries of that family are healthy
	CutOffIPv6  Faults = 2
	NoneHealthy Faults = 4  // it serves only by panic
	Unserved    Faults = 15 // which includes those above

	// The mild faults, of which pool.GroupCondition tells. They decide only among equals.
	MissesSome Faults = 16
	LostSome   Faults = 32
)

func (b *ballot) equal(other *ballot) bool {
	return other != nil && b.idle == other.idle && slices.Equal(b.Votes, other.Votes) && slices.Equal(b.Asides, other.Asides) &&
		reflect.DeepEqual(b.Standing, other.Standing)
}

// fillBallot makes this node's ballot. A node without the VIPs is a standby only if a peer has
// them, since a router may send them to hosts of which none does.
func (n *Node) fillBallot(now time.Time) *ballot {
	b := &ballot{Standing: new(n.Judge.Standing())}
	b.idle = !b.Standing.Ready
	n.mu.Lock()
	for _, p := range n.peers {
		if theirs := p.report.Ballot; b.Standing.VIPsElsewhere && p.isReporting(now) && theirs != nil {
			b.idle = b.idle || theirs.Standing == nil || !theirs.Standing.VIPsElsewhere
		}
	}
	n.mu.Unlock()
	b.Votes, b.Asides = n.Pools.LocalVotes(b.idle)
	return b
}

// ballots are the fleet's, by peer.
type ballots struct {
	own     *ballot
	current map[string]*ballot
	// lost has the last ballots of peers that were ready when they fell silent. A node may lose
	// its peers together with its backends, and they then carry its flows.
	lost map[string]*ballot
}

func (all *ballots) equal(other *ballots) bool {
	return other != nil && all.own == other.own && maps.Equal(all.current, other.current) && maps.Equal(all.lost, other.lost)
}

func (n *Node) applyBallots(all *ballots) {
	votes := pool.PeerVotes{Idle: all.own.idle}
	var standings []*Standing
	for _, b := range all.current {
		votes.Voters, votes.Witnesses = append(votes.Voters, b.Votes), append(votes.Witnesses, b.Asides)
		if b.Standing != nil {
			standings = append(standings, b.Standing)
		}
		if b.Standing != nil && (b.Standing.Ready || b.Standing.Yields) {
			votes.Reserves = append(votes.Reserves, b.Asides)
		}
	}
	for _, b := range all.lost {
		votes.Witnesses = append(votes.Witnesses, b.Votes, b.Asides)
	}
	n.Pools.SetPeerVotes(votes)
	n.Judge.SetPeers(standings)
}
