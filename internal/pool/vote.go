package pool

import (
	"fmt"
	"slices"

	"github.com/cespare/xxhash/v2"
)

// Votes are the results of one node's own health checks. There is one for each member that
// it has checked: a hash of the pool and address, with the vote in the low bits. The list
// is sorted. It is a wire format.
type Votes []uint64

// The values of a vote.
const (
	voteUp = iota
	voteDown
	voteDead // down, and silent
	voteMask = 3
)

type voteCount struct {
	Voters int `json:"voters"`
	Down   int `json:"down,omitempty"`
	Dead   int `json:"dead,omitempty"`
}

func (c voteCount) with(vote uint64) voteCount {
	c.Voters++
	if vote != voteUp {
		c.Down++
	}
	if vote == voteDead {
		c.Dead++
	}
	return c
}

// consensus is the fleet's majority decision on a member. All nodes that have the same
// votes reach the same one. The zero value means that there was no vote.
type consensus struct {
	voteCount
	outvoted bool // this node's own checks disagree, or have no result yet
}

func (c consensus) valid() bool { return c.Voters > 0 }

// down is true in a tie, because a node that cannot reach a backend would lose the clients
// that it sent there.
func (c consensus) down() bool { return 2*c.Down >= c.Voters }

func (c consensus) overruleReason() string {
	switch {
	case !c.outvoted:
		return ""
	case c.down():
		return fmt.Sprintf("%d of %d nodes find it down", c.Down, c.Voters)
	}
	return fmt.Sprintf("%d of %d nodes find it up", c.Voters-c.Down, c.Voters)
}

func (mem *member) healthKnown() bool { return mem.consensus.valid() || mem.checks.state != pending }

// dead reports whether mem's flows should be reset at once. In a fleet that takes a strict
// majority.
func (mem *member) dead() bool {
	if mem.consensus.valid() {
		return 2*mem.consensus.Dead > mem.consensus.Voters
	}
	return mem.checks.dead
}

func (mem *member) voteKey() uint64 {
	return xxhash.Sum64String(mem.pool.config.Name+" "+mem.address) &^ voteMask
}

// localVote returns this node's own vote on mem. It is not known before the first check.
func (mem *member) localVote() (vote uint64, known bool) {
	switch c := &mem.checks; {
	case c.dead:
		return voteDead, true
	case c.state == down || mem.ejection.active():
		return voteDown, true
	default:
		return voteUp, c.state == up || c.config == nil
	}
}

// reachableFamilies reports in which address families this node finds some member of p up.
// In any other family the fault may be the node's own. There it neither votes nor follows
// its peers, so that it does not attract traffic that it cannot deliver.
func (p *pool) reachableFamilies() (families [2]bool) {
	for _, mem := range p.members {
		if vote, _ := mem.localVote(); vote == voteUp && !mem.removed {
			families[mem.family()] = true
		}
	}
	return families
}

// countVotesLocked sets the consensus on each of p's members. It ignores a family's votes
// if they leave no member to serve although this node finds one healthy. Otherwise two
// nodes that each reach a different half of the pool would refuse all traffic.
func (m *Manager) countVotesLocked(p *pool) {
	reachable := p.reachableFamilies()
	var healthyLocally, healthyByVote [2]bool
	for _, mem := range p.members {
		f := mem.family()
		mem.consensus = (consensus{})
		if len(m.peerVotes) == 0 || !reachable[f] {
			continue
		}
		undrained := m.drainCauseLocked(mem) == ""
		healthyLocally[f] = healthyLocally[f] || undrained && mem.healthy()
		mem.consensus = mem.consensusWith(m.peerVotes[mem.voteKey()])
		healthyByVote[f] = healthyByVote[f] || undrained && mem.healthy()
	}
	for _, mem := range p.members {
		if f := mem.family(); healthyLocally[f] && !healthyByVote[f] {
			mem.consensus = consensus{}
		}
	}
}

// consensusWith adds this node's vote to those of its peers.
func (mem *member) consensusWith(peers voteCount) consensus {
	vote, known := mem.localVote()
	if peers.Voters == 0 || !known {
		return consensus{peers, peers.Voters > 0}
	}
	c := consensus{voteCount: peers.with(vote)}
	c.outvoted = c.down() != (vote != voteUp)
	return c
}

// LocalVotes returns this node's votes, which do not depend on its peers'.
func (m *Manager) LocalVotes() (votes Votes) {
	m.mu.Lock()
	for _, p := range m.pools {
		reachable := p.reachableFamilies()
		for _, mem := range p.members {
			if vote, known := mem.localVote(); known && reachable[mem.family()] {
				votes = append(votes, mem.voteKey()|vote)
			}
		}
	}
	m.mu.Unlock()
	slices.Sort(votes)
	return votes
}

// SetPeerVotes makes health depend on these votes together with this node's. With no
// peers, the node's own checks decide.
func (m *Manager) SetPeerVotes(peers []Votes) {
	counts := map[uint64]voteCount{}
	for _, votes := range peers {
		for _, vote := range votes {
			counts[vote&^voteMask] = counts[vote&^voteMask].with(vote & voteMask)
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.peerVotes = counts
	for _, p := range m.pools {
		m.markDirtyLocked(p)
	}
}

// TableDigest returns a hash that is equal on two nodes if their latest views have the
// same Maglev tables.
func (m *Manager) TableDigest() (digest uint64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	var text []byte
	for name, p := range m.pools {
		for g := 0; g < groupCount && !p.removed; g++ {
			spec := &p.groups[g].spec
			for _, choice := range spec.Choices {
				text = fmt.Append(text[:0], name, " ", g, spec.TableSize, " ", choice.Name, " ", choice.Weight)
				digest += xxhash.Sum64(text)
			}
		}
	}
	return digest
}
