package pool

import (
	"fmt"
	"slices"

	"github.com/cespare/xxhash/v2"
)

// Opinion is what one node's own checks say: for each member that it has
// judged, a hash of pool and address with a finding in its low bits. It is
// sorted, and a wire format.
type Opinion []uint64

// The findings.
const (
	foundUp = iota
	foundDown
	foundDead   // down, and silent
	findingMask = 3
)

type tally struct {
	Voters int `json:"voters"`
	Down   int `json:"down,omitempty"`
	Dead   int `json:"dead,omitempty"`
}

func (t tally) with(finding uint64) tally {
	t.Voters++
	if finding != foundUp {
		t.Down++
	}
	if finding == foundDead {
		t.Dead++
	}
	return t
}

// vote is the fleet's view of a member. Every node that hears the same opinions
// comes to the same one. The zero vote was not held.
type vote struct {
	tally
	outvoted bool
}

func (v vote) held() bool { return v.Voters > 0 }

// fails is true in a tie, for a node that cannot reach a backend would lose its clients.
func (v vote) fails() bool { return 2*v.Down >= v.Voters }

func (v vote) overruling() string {
	switch {
	case !v.outvoted:
		return ""
	case v.fails():
		return fmt.Sprintf("%d of %d nodes find it down", v.Down, v.Voters)
	}
	return fmt.Sprintf("%d of %d nodes find it up", v.Voters-v.Down, v.Voters)
}

func (mem *member) judged() bool { return mem.vote.held() || mem.checks.verdict != awaited }

// dead takes a majority, since it resets connections.
func (mem *member) dead() bool {
	if mem.vote.held() {
		return 2*mem.vote.Dead > mem.vote.Voters
	}
	return mem.checks.dead
}

func (mem *member) subject() uint64 {
	return xxhash.Sum64String(mem.pool.config.Name+" "+mem.address) &^ findingMask
}

// finding is what this node alone knows of mem, if it has checked yet.
func (mem *member) finding() (finding uint64, known bool) {
	switch c := &mem.checks; {
	case c.dead:
		return foundDead, true
	case c.verdict == down || mem.ejection.active():
		return foundDown, true
	default:
		return foundUp, c.verdict == up || c.config == nil
	}
}

// reached reports in which families this node finds some member of p up. In
// another the fault may be its own, so there it neither sways the others nor
// trusts them: it must not draw traffic that it cannot deliver.
func (p *pool) reached() (families [2]bool) {
	for _, mem := range p.members {
		if finding, _ := mem.finding(); finding == foundUp && !mem.removed {
			families[mem.family()] = true
		}
	}
	return families
}

// holdVotes sets a family's votes aside if they leave it nobody to serve while
// this node finds somebody up: two nodes that each reach a half would refuse all.
func (m *Manager) holdVotes(p *pool) {
	reached := p.reached()
	var ownLeft, votedLeft [2]bool
	for _, mem := range p.members {
		f := mem.family()
		if mem.vote = (vote{}); len(m.tallies) == 0 || !reached[f] {
			continue
		}
		undrained := m.drainCause(mem) == ""
		ownLeft[f] = ownLeft[f] || undrained && mem.healthy()
		mem.vote = mem.voteWith(m.tallies[mem.subject()])
		votedLeft[f] = votedLeft[f] || undrained && mem.healthy()
	}
	for _, mem := range p.members {
		if f := mem.family(); ownLeft[f] && !votedLeft[f] {
			mem.vote = vote{}
		}
	}
}

// voteWith adds this node's finding to those of its peers.
func (mem *member) voteWith(peers tally) vote {
	finding, known := mem.finding()
	if peers.Voters == 0 || !known {
		return vote{peers, peers.Voters > 0}
	}
	v := vote{tally: peers.with(finding)}
	v.outvoted = v.fails() != (finding != foundUp)
	return v
}

// Opinion returns this node's, which no peer's has coloured.
func (m *Manager) Opinion() (opinion Opinion) {
	m.mu.Lock()
	for _, p := range m.pools {
		reached := p.reached()
		for _, mem := range p.members {
			if finding, known := mem.finding(); known && reached[mem.family()] {
				opinion = append(opinion, mem.subject()|finding)
			}
		}
	}
	m.mu.Unlock()
	slices.Sort(opinion)
	return opinion
}

// Heed has the members judged by these peers and this node together. Without
// any, the node's own checks decide.
func (m *Manager) Heed(peers []Opinion) {
	tallies := map[uint64]tally{}
	for _, opinion := range peers {
		for _, entry := range opinion {
			tallies[entry&^findingMask] = tallies[entry&^findingMask].with(entry & findingMask)
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.tallies = tallies
	for _, p := range m.pools {
		m.touch(p)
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
