package balance

import (
	"math/bits"
	"math/rand/v2"
)

// policy is a Policy as a number, so that Pick compares no strings.
type policy uint8

const (
	byFlow policy = iota
	bySource
	roundRobin
	leastConn
	twoChoices
)

const (
	// attempts is how often a policy may choose a full backend before
	// searchForRoom takes over.
	attempts = 8
	// searchWidth is how many backends with room that search chooses among.
	searchWidth = 16
	// exactPoolSize is the largest pool that least_conn reads whole.
	exactPoolSize = 64
	// sampleSize is how many backends it reads in a larger one.
	sampleSize = 16
	// redraws is how often two_choices draws again to get a different second.
	redraws = 4
)

// policyByName gives byFlow for any name that it lacks.
var policyByName = map[Policy]policy{PolicySourceHash: bySource, PolicyRoundRobin: roundRobin, PolicyLeastConn: leastConn, PolicyTwoChoices: twoChoices}

// admit counts the flow on the member that the policy chooses, and returns it,
// or none when all are full. For the hash policies the result is a function of
// the hash and of which members are full.
func (p *Picker) admit(r *Request) int {
	hash := p.hash(r)
	for range attempts {
		i := p.propose(hash)
		if i == none {
			break
		}
		if p.take(i, r) {
			return i
		}
		hash = remix(hash)
	}
	if !p.Stateless() {
		hash = rand.Uint64()
	}
	for {
		i := p.searchForRoom(hash)
		if i == none {
			return none
		}
		// This fails only if another worker has just taken the last free slot.
		if p.members[i].admit() {
			return i
		}
	}
}

// propose names a member, which may be full, or none if it saw only full ones.
func (p *Picker) propose(hash uint64) int {
	switch p.policy {
	case roundRobin:
		return p.nextTurn()
	case leastConn:
		return p.leastLoaded()
	case twoChoices:
		return p.lighterOfTwo()
	default:
		return p.table.Lookup(hash)
	}
}

// leastLoaded implements least_conn. The member whose round-robin turn it is wins a
// tie, so that an idle pool is used smoothly and by weight. Ties among the others are
// drawn by weight.
func (p *Picker) leastLoaded() int {
	due := p.nextTurn()
	best := lightest{index: none}
	if len(p.members) > exactPoolSize {
		best.consider(p.members, due)
		for range sampleSize - 1 {
			best.consider(p.members, p.draw())
		}
		return best.index
	}

	best.consider(p.members, due)
	var tiedWeight uint64
	for i := range p.members {
		weight := uint64(p.members[i].weight)
		switch best.consider(p.members, i) {
		case lighter:
			tiedWeight = weight
		case equal:
			if best.index == due {
				continue
			}
			tiedWeight += weight
			if scale(rand.Uint64(), tiedWeight) < weight {
				best.index = i
			}
		}
	}
	return best.index
}

// lighterOfTwo implements two_choices. The first draw wins a tie, so that the result
// still follows the weights.
func (p *Picker) lighterOfTwo() int {
	first, second := p.draw(), p.draw()
	for n := 0; second == first && n < redraws; n++ {
		second = p.draw()
	}
	best := lightest{index: none}
	best.consider(p.members, first)
	best.consider(p.members, second)
	return best.index
}

// draw returns a random member, by weight. The generator is per thread.
func (p *Picker) draw() int {
	return p.table.Lookup(rand.Uint64())
}

// searchForRoom walks the members once at most, from a place that the hash
// gives, and chooses by weight among the first few that have room.
func (p *Picker) searchForRoom(hash uint64) int {
	chosen, found := none, 0
	var total uint64
	i := int(scale(hash, uint64(len(p.members))))
	for range p.members {
		if m := &p.members[i]; !m.full(m.load.Active.Load()) {
			hash = remix(hash)
			total += uint64(m.weight)
			if scale(hash, total) < uint64(m.weight) {
				chosen = i
			}
			found++
			if found == searchWidth {
				break
			}
		}
		i++
		if i == len(p.members) {
			i = 0
		}
	}
	return chosen
}

// lightest is the member with the fewest flows for its weight so far.
type lightest struct {
	index          int
	active, weight int64
}

// comparison is how a member compares with the lightest before it.
type comparison uint8

const (
	lighter comparison = iota
	equal
	heavierOrFull
)

// consider takes members[i] if it has room and is strictly lighter.
func (l *lightest) consider(members []member, i int) comparison {
	m := &members[i]
	active := m.load.Active.Load()
	theirs, ours := int64(active)*l.weight, l.active*int64(m.weight)
	switch {
	case m.full(active) || theirs > ours:
		return heavierOrFull
	case theirs == ours && l.index != none:
		return equal
	}
	*l = lightest{i, int64(active), int64(m.weight)}
	return lighter
}

// scale maps a uniform 64-bit value onto [0, n).
func scale(x, n uint64) uint64 {
	high, _ := bits.Mul64(x, n)
	return high
}

// remix derives an unrelated hash from a hash, by one step of SplitMix64.
// Balancers agree on where a full backend's flows go only if this is the same.
func remix(x uint64) uint64 {
	x += 0x9e3779b97f4a7c15
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}
