package pool

import (
	"fmt"
	"slices"
	"time"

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
	// Of the nodes that have no vote, SeenUp find the member up, and Answered get some answer.
	SeenUp   int `json:"seen_up,omitempty"`
	Answered int `json:"answered,omitempty"`
	// ReserveUp counts those of SeenUp that could take this node's traffic.
	ReserveUp int `json:"reserve_up,omitempty"`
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

// down is true in a tie, because a node that cannot reach a backend would lose the new
// clients that it sent there.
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

// dead reports whether mem's flows should be reset at once.
func (mem *member) dead() bool { return !mem.answers && (mem.consensus.valid() || mem.checks.dead) }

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

// reach is what this node's own checks say of its way to one address family of a pool.
type reach struct {
	healthy, known int       // primaries
	passing        int       // of the healthy ones, those whose latest check has not failed
	passedAt       time.Time // the latest pass of a healthy one
	// works is false if the pool would be empty, in panic or on its backups. The fault may
	// then be the node's own, so it neither votes nor follows its peers.
	works bool
	lasts bool // the passing ones alone would keep the pool out of panic
}

func (m *Manager) reachLocked(p *pool) (families [2]reach) {
	for _, mem := range p.members {
		if mem.backup() || mem.held || mem.checks.state == pending || m.drainCauseLocked(mem) != "" {
			continue
		}
		r := &families[mem.family()]
		r.known++
		if mem.healthyLocally() && !mem.ejection.failsProbes {
			r.healthy++
			if mem.checks.failures == 0 {
				r.passing++
			}
			if mem.checks.passedAt.After(r.passedAt) {
				r.passedAt = mem.checks.passedAt
			}
		}
		r.works = r.healthy > 0 && r.healthy*100 >= r.known*p.config.PanicThreshold
		r.lasts = r.passing*100 >= r.known*p.config.PanicThreshold
	}
	return families
}

// blames reports whether a failure of mem is its own, because another backend has passed
// since. A node that is cut off sees its backends fail one by one, and can blame none.
func (r *reach) blames(mem *member) bool { return r.works && !r.passedAt.Before(mem.checks.failedAt) }

// casts reports whether this node's vote on mem is more than a guess.
func (r *reach) casts(mem *member) bool {
	vote, known := mem.localVote()
	return known && r.works && (vote == voteUp || r.blames(mem))
}

// countVotesLocked sets the consensus on each of p's members, and what any node knows in its
// favour. It ignores a family's votes if they leave no primary that this node finds healthy.
// Otherwise two nodes that each reach a different half of the pool would refuse all traffic.
// So votes never make a node unready, although its readiness decides whether it votes.
func (m *Manager) countVotesLocked(p *pool, now time.Time) {
	families := m.reachLocked(p)
	var agreed [2]bool
	p.awaitsPass = false
	for _, mem := range p.members {
		mem.consensus, mem.missed, mem.spared, mem.answers = consensus{}, false, false, false
		if len(m.peerVotes) == 0 {
			continue
		}
		f, peers := mem.family(), m.peerVotes[mem.voteKey()]
		vote, known := mem.localVote()
		if mem.vouched && peers.Dead == peers.Voters && mem.checks.dead {
			mem.checks.desertedAt = now
		}
		mem.vouched = peers.Dead < peers.Voters
		// The witnesses also count while this node may be about to find that it is cut off.
		blamed := families[f].blames(mem) && families[f].lasts && !families[f].passedAt.Before(mem.checks.desertedAt)
		needed := m.drainCauseLocked(mem) == "" && !mem.held && (!mem.backup() || !families[f].works)
		mem.missed = needed && vote == voteDead && (peers.Down < peers.Voters || peers.ReserveUp > 0)
		mem.spared = mem.missed || known && vote == voteUp || peers.Down < peers.Voters || peers.SeenUp > 0 && !blamed
		mem.answers = known && vote != voteDead || mem.vouched || peers.Answered > 0 && !blamed
		p.awaitsPass = p.awaitsPass || families[f].works && !blamed
		if families[f].works && peers.Voters > 0 {
			if families[f].casts(mem) && !m.idle {
				peers = peers.with(vote)
			}
			mem.consensus.voteCount = peers
			mem.consensus.outvoted = !known || mem.consensus.down() != (vote != voteUp)
		}
		agreed[f] = agreed[f] || mem.healthy() && mem.healthyLocally() && !mem.backup() && !mem.held && m.drainCauseLocked(mem) == ""
	}
	for _, mem := range p.members {
		if !agreed[mem.family()] {
			mem.consensus = consensus{}
		}
	}
}

// LocalVotes returns this node's findings, which do not depend on its peers'. Those that must
// not be counted are asides: all of a node that is idle, which means that it carries no traffic.
func (m *Manager) LocalVotes(idle bool) (votes, asides Votes) {
	m.mu.Lock()
	for _, p := range m.pools {
		families := m.reachLocked(p)
		for _, mem := range p.members {
			if vote, known := mem.localVote(); families[mem.family()].casts(mem) && !idle {
				votes = append(votes, mem.voteKey()|vote)
			} else if known && vote != voteDead {
				asides = append(asides, mem.voteKey()|vote)
			}
		}
	}
	m.mu.Unlock()
	slices.Sort(votes)
	slices.Sort(asides)
	return votes, asides
}

// PeerVotes is what the other nodes find. With none, this node's own checks decide.
type PeerVotes struct {
	Voters []Votes
	// Witnesses are not counted. They only keep this node from resetting flows for a fault that
	// may be its own.
	Witnesses []Votes
	// Reserves are those witnesses that could take this node's traffic, as a ready standby can.
	Reserves []Votes
	// Idle leaves this node's own votes out of the count.
	Idle bool
}

// SetPeerVotes makes health depend on these votes together with this node's.
func (m *Manager) SetPeerVotes(peers PeerVotes) {
	counts := map[uint64]voteCount{}
	for _, vote := range slices.Concat(peers.Voters...) {
		counts[vote&^voteMask] = counts[vote&^voteMask].with(vote & voteMask)
	}
	for _, vote := range slices.Concat(peers.Witnesses...) {
		c := counts[vote&^voteMask]
		if vote&voteMask == voteUp {
			c.SeenUp++
		}
		if vote&voteMask != voteDead {
			c.Answered++
		}
		counts[vote&^voteMask] = c
	}
	for _, vote := range slices.Concat(peers.Reserves...) {
		if c := counts[vote&^voteMask]; vote&voteMask == voteUp {
			c.ReserveUp++
			counts[vote&^voteMask] = c
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.peerVotes, m.idle = counts, peers.Idle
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
