package natport

import "time"

const (
	leaseSlots = 4096
	// leaseTime is how long an allocator keeps its slot. Ports that are unused when a lease
	// expires are skipped until the cursor comes round again.
	leaseTime = 10 * time.Second
	// busyAfter is how many ports a worker must take singly within leaseTime before it gets a
	// lease. This keeps the skipped ports fewer than the used ones.
	busyAfter = 64
	// maxDrift is how far a worker's count of lasting flows may change before the worker adds it
	// to the allocator's.
	maxDrift = 8
)

// Leases is one worker's cache in front of the allocators, which cuts its writes to shared cache
// lines. A busy worker leases a word of 64 ports by moving an allocator's cursor past it, and then
// takes those ports in turn. The zero value is ready for use.
type Leases struct {
	// The slots are direct-mapped. An allocator whose slot is occupied gets no lease.
	slots    [leaseSlots]lease
	inUse    bool
	expireAt time.Duration
}

type lease struct {
	allocator *Allocator
	next      uint16 // the next port to try; a multiple of 64 if the lease is used up
	taken     uint16 // up to busyAfter
	drift     int32  // not yet added to the allocator's lasting count
}

// find returns the allocator's slot, which it occupies if it is free. It returns nil if another
// allocator has it.
func (ls *Leases) find(a *Allocator) *lease {
	l := &ls.slots[a.slot%leaseSlots]
	if l.allocator == nil {
		l.allocator, ls.inUse = a, true
	} else if l.allocator != a {
		return nil
	}
	return l
}

// Take is Allocator.Take, from this worker's lease if it has one.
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

// Randomize drops the lease, and makes Take continue from a random port.
func (ls *Leases) Randomize(a *Allocator) {
	if l := ls.find(a); l != nil {
		l.next = 0
	}
	a.Randomize()
}

// CountLasting counts a port whose flow has become lasting (1), or has stopped being so (-1).
func (ls *Leases) CountLasting(a *Allocator, change int32) {
	l := ls.find(a)
	if l == nil {
		a.lasting.Add(change)
		return
	}
	l.drift += change
	if max(l.drift, -l.drift) >= maxDrift {
		a.lasting.Add(l.drift)
		l.drift = 0
	}
}

// Lasting returns how many of the allocator's ports have lasting flows. It may miss up to maxDrift
// changes by each other worker.
func (ls *Leases) Lasting(a *Allocator) int {
	lasting := a.lasting.Load()
	if l := ls.find(a); l != nil {
		lasting += l.drift
	}
	return int(lasting)
}

// Expire ends all leases once every leaseTime, so that an unused allocator does not keep its slot.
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
