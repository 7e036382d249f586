package balance

import (
	"cmp"
	"slices"
	"sync/atomic"
)

// Weights are rounded if their exact cycle would be longer than longestCycle, and
// longer than turnsPerMember for each member.
const (
	longestCycle   = 1 << 16
	turnsPerMember = 32
)

// turnCounter is the round-robin position, on a cache line of its own.
type turnCounter struct {
	taken atomic.Uint64
	_     [cacheLine - 8]byte
}

func (p *Picker) nextTurn() int {
	turn := p.turn.taken.Add(1) - 1
	return int(p.schedule[turn%uint64(len(p.schedule))])
}

// share is how many turns a member has in one cycle.
type share struct {
	member uint16
	turns  int
}

// newSchedule lays out one cycle in which each member's turns are evenly spread.
func newSchedule(members []member) []uint16 {
	cycle, total := cycleOf(members)

	shares := make([]share, len(members))
	length := 0
	for i, m := range members {
		turns := max(1, int((uint64(m.weight)*cycle+total/2)/total))
		shares[i] = share{uint16(i), turns}
		length += turns
	}
	slices.SortStableFunc(shares, func(a, b share) int { return cmp.Compare(b.turns, a.turns) })

	schedule := make([]uint16, length)
	spread(shares, schedule, make([]uint16, length))
	return schedule
}

// cycleOf returns about how many turns a cycle has, and the sum of the weights.
func cycleOf(members []member) (cycle, total uint64) {
	var divisor uint64
	for _, m := range members {
		total += uint64(m.weight)
		divisor = gcd(divisor, uint64(m.weight))
	}
	return min(total/divisor, uint64(max(longestCycle, turnsPerMember*len(members)))), total
}

// spread fills out with the turns of shares, which are sorted largest first. It splits
// them into two halves by weight, schedules each half, and interleaves the two. Each
// level of the recursion is off by at most half a turn, which its members share, so
// every member stays near its exact share throughout the cycle.
func spread(shares []share, out, scratch []uint16) {
	if len(shares) == 1 {
		for i := range out {
			out[i] = shares[0].member
		}
		return
	}
	split, turns := 1, shares[0].turns
	for 2*(turns+shares[split].turns) <= len(out) {
		turns += shares[split].turns
		split++
	}
	spread(shares[:split], scratch[:turns], out[:turns])
	spread(shares[split:], scratch[turns:], out[turns:])
	interleave(out, scratch[:turns], scratch[turns:])
}

// interleave merges a and b into out as Bresenham's algorithm draws a line.
func interleave(out, a, b []uint16) {
	rise, credit := len(a), len(out)/2
	for i := range out {
		credit += rise
		if credit >= len(out) {
			credit -= len(out)
			out[i], a = a[0], a[1:]
		} else {
			out[i], b = b[0], b[1:]
		}
	}
}

func gcd(a, b uint64) uint64 {
	for b != 0 {
		a, b = b, a%b
	}
	return a
}
