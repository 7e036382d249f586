package pool

import (
	"fmt"
	"slices"

	"github.com/cespare/xxhash/v2"
)

// Votes is what one node's own checks say: for each member that it has
// judged, a hash of pool and address with a finding in its low bits. It is
// sorted, and a wire format.
type Votes []uint64

// The findings.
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

func (t voteCount) with(vote uint64) voteCount {
	t.Voters++
	if vote != voteUp {
		t.Down++
	}
	if vote == voteDead {
		t.Dead++
	}
	return t
}

// consensus is the fleet's view of a member. Every node that hears the same opinions
// comes to the same one. The zero vote was not held.
type consensus struct {
	voteCount
	outvoted bool
}

func (v consensus) valid() bool { return v.Voters > 0 }

// down is true in a tie, for a node that cannot reach a backend would lose its clients.
func (v consensus) down() bool { return 2*v.Down >= v.Voters }

func (v consensus) overruleReason() string {
	switch {
	case !v.outvoted:
		return ""
	case v.down():
		return fmt.Sprintf("%d of %d nodes find it down", v.Down, v.Voters)
	}
	return fmt.Sprintf("%d of %d nodes find it up", v.Voters-v.Down, v.Voters)
}

func (mem *member) healthKnown() bool { return mem.consensus.valid() || mem.checks.state != pending }

// dead takes a majority, since it resets connections.
func (mem *member) dead() bool {
	if mem.consensus.valid() {
		return 2*mem.consensus.Dead > mem.consensus.Voters
	}
	return mem.checks.dead
}

func (mem *member) voteKey() uint64 {
	return xxhash.Sum64String(mem.pool.config.Name+" "+mem.address) &^ voteMask
}

// localVote is what this node alone knows of mem, if it has checked yet.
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

// reachableFamilies reports in which families this node finds some member of p up. In
// another the fault may be its own, so there it neither sways the others nor
// trusts them: it must not draw traffic that it cannot deliver.
func (p *pool) reachableFamilies() (families [2]bool) {
	for _, mem := range p.members {
		if vote, _ := mem.localVote(); vote == voteUp && !mem.removed {
			families[mem.family()] = true
		}
	}
	return families
}

// countVotesLocked sets a family's votes aside if they leave it nobody to serve while
// this node finds somebody up: two nodes that each reach a half would refuse all.
func (m *Manager) countVotesLocked(p *pool) {
	reachable := p.reachableFamilies()
	var healthyLocally, healthyByVote [2]bool
	for _, mem := range p.members {
		f := mem.family()
		if mem.consensus = (consensus{}); len(m.peerVotes) == 0 || !reachable[f] {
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

// consensusWith adds this node's finding to those of its peers.
func (mem *member) consensusWith(peers voteCount) consensus {
	vote, known := mem.localVote()
	if peers.Voters == 0 || !known {
		return consensus{peers, peers.Voters > 0}
	}
	v := consensus{voteCount: peers.with(vote)}
	v.outvoted = v.down() != (vote != voteUp)
	return v
}

// LocalVotes returns this node's, which no peer's has coloured.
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

// SetPeerVotes has the members judged by these peers and this node together. Without
// any, the node's own checks decide.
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

// TableDigest is equal on two nodes if their latest views have the same Maglev tables.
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
