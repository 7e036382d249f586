package natport

import "time"

const (
	leasePlaces = 4096
	// leaseTime is how long an allocator keeps its place. The ports that are then
	// left in a lease miss one round.
	leaseTime = 10 * time.Second
	// busyAfter is how many ports a worker takes one by one, in that time, before
	// it gets a lease. So fewer ports miss their round than are used in it.
	busyAfter = 64
	// mostDrift is how far a worker's count of lasting ports may run ahead.
	mostDrift = 8
)

// Leases let one worker use allocators with few writes to what all workers share.
// A busy worker moves an allocator's cursor by a word of 64 ports, and then takes
// these in turn. The zero value is ready for use.
type Leases struct {
	// An allocator whose place is held by another does without a lease.
	places  [leasePlaces]lease
	held    bool
	renewAt time.Duration
}

type lease struct {
	of    *Allocator
	next  uint16 // the port to try next; the first of a word if none is left
	taken uint16 // up to busyAfter
	drift int32  // yet to be added to the allocator's lasting
}

// find returns nil if the allocator has no place.
func (ls *Leases) find(p *Allocator) *lease {
	l := &ls.places[p.place%leasePlaces]
	if l.of == nil {
		l.of, ls.held = p, true
	} else if l.of != p {
		return nil
	}
	return l
}

// Take is the allocator's Take.
func (ls *Leases) Take(p *Allocator, reserved *Set) (uint16, bool) {
	l := ls.find(p)
	if l != nil && l.next%64 != 0 {
		if port, ok := p.takeInWord(l.next, reserved); ok {
			l.next = port + 1
			return port, true
		}
		l.next = 0
	}
	port, ok := p.Take(reserved)
	switch {
	case !ok || l == nil:
	case l.taken < busyAfter:
		l.taken++
	default:
		l.next = port + 1
		p.goOnFrom(nextWord(port))
	}
	return port, ok
}

// Next is the port that Take will try first.
func (ls *Leases) Next(p *Allocator) uint16 {
	if l := &ls.places[p.place%leasePlaces]; l.of == p && l.next%64 != 0 {
		return l.next
	}
	return p.cursor()
}

// Scatter makes Take go on from a random port.
func (ls *Leases) Scatter(p *Allocator) {
	if l := ls.find(p); l != nil {
		l.next = 0
	}
	p.Scatter()
}

// CountLasting notes that a port's flow has become lasting (1), or is so no more (-1).
func (ls *Leases) CountLasting(p *Allocator, change int32) {
	l := ls.find(p)
	if l == nil {
		p.lasting.Add(change)
	} else if l.drift += change; max(l.drift, -l.drift) >= mostDrift {
		p.lasting.Add(l.drift)
		l.drift = 0
	}
}

// Lasting sums what CountLasting was told, but for a few of each other worker's changes.
func (ls *Leases) Lasting(p *Allocator) int {
	lasting := p.lasting.Load()
	if l := ls.find(p); l != nil {
		lasting += l.drift
	}
	return int(lasting)
}

// Expire ends all leases from time to time, so that no place stays with an
// allocator that is out of use.
func (ls *Leases) Expire(now time.Duration) {
	if !ls.held || now < ls.renewAt {
		return
	}
	for i := range ls.places {
		if l := &ls.places[i]; l.drift != 0 {
			l.of.lasting.Add(l.drift)
		}
	}
	clear(ls.places[:])
	ls.held, ls.renewAt = false, now+leaseTime
}
