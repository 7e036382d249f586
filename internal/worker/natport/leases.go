package natport

import "time"

const (
	leaseSlots = 4096
	// leaseTime is how long an allocator keeps its place. The ports that are then
	// left in a lease miss one round.
	leaseTime = 10 * time.Second
	// busyAfter is how many ports a worker takes one by one, in that time, before
	// it gets a lease. So fewer ports miss their round than are used in it.
	busyAfter = 64
	// maxDrift is how far a worker's count of lasting ports may run ahead.
	maxDrift = 8
)

// Leases let one worker use allocators with few writes to what all workers share.
// A busy worker moves an allocator's cursor by a word of 64 ports, and then takes
// these in turn. The zero value is ready for use.
type Leases struct {
	// An allocator whose place is held by another does without a lease.
	slots    [leaseSlots]lease
	inUse    bool
	expireAt time.Duration
}

type lease struct {
	allocator *Allocator
	next      uint16 // the port to try next; the first of a word if none is left
	taken     uint16 // up to busyAfter
	drift     int32  // yet to be added to the allocator's lasting
}

// find returns nil if the allocator has no place.
func (ls *Leases) find(a *Allocator) *lease {
	l := &ls.slots[a.slot%leaseSlots]
	if l.allocator == nil {
		l.allocator, ls.inUse = a, true
	} else if l.allocator != a {
		return nil
	}
	return l
}

// Take is the allocator's Take.
func (ls *Leases) Take(a *Allocator, reserved *Set) (uint16, bool) {
	l := ls.find(a)
	if l != nil && l.next%64 != 0 {
		if port, ok := a.takeInWord(l.next, reserved); ok {
			l.next = port + 1
			return port, true
		}
		l.next = 0
	}
	port, ok := a.Take(reserved)
	switch {
	case !ok || l == nil:
	case l.taken < busyAfter:
		l.taken++
	default:
		l.next = port + 1
		a.setCursor(nextWord(port))
	}
	return port, ok
}

// Next is the port that Take will try first.
func (ls *Leases) Next(a *Allocator) uint16 {
	if l := &ls.slots[a.slot%leaseSlots]; l.allocator == a && l.next%64 != 0 {
		return l.next
	}
	return a.cursor()
}

// Scatter makes Take go on from a random port.
func (ls *Leases) Scatter(a *Allocator) {
	if l := ls.find(a); l != nil {
		l.next = 0
	}
	a.Scatter()
}

// CountLasting notes that a port's flow has become lasting (1), or is so no more (-1).
func (ls *Leases) CountLasting(a *Allocator, change int32) {
	l := ls.find(a)
	if l == nil {
		a.lasting.Add(change)
	} else if l.drift += change; max(l.drift, -l.drift) >= maxDrift {
		a.lasting.Add(l.drift)
		l.drift = 0
	}
}

// Lasting sums what CountLasting was told, but for a few of each other worker's changes.
func (ls *Leases) Lasting(a *Allocator) int {
	lasting := a.lasting.Load()
	if l := ls.find(a); l != nil {
		lasting += l.drift
	}
	return int(lasting)
}

// Expire ends all leases from time to time, so that no place stays with an
// allocator that is out of use.
func (ls *Leases) Expire(now time.Duration) {
	if !ls.inUse || now < ls.expireAt {
		return
	}
	for i := range ls.slots {
		if l := &ls.slots[i]; l.drift != 0 {
			l.allocator.lasting.Add(l.drift)
		}
	}
	clear(ls.slots[:])
	ls.inUse, ls.expireAt = false, now+leaseTime
}
