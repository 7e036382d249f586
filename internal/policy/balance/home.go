package balance

import (
	"net/netip"
	"sync/atomic"
	"time"
)

// epoch identifies one uninterrupted period in which a backend may have clients. An entry stores
// it instead of the backend's ID. It is not reused, so when a backend fails or leaves, its entries
// become invalid without a sweep.
type epoch uint32

const noEpoch epoch = 0

var lastEpoch atomic.Uint32

// Home is a backend as persistence knows it. It is immutable, and nil in a pool without persistence.
type Home struct {
	affinity *Affinity
	epoch    epoch
}

// Home returns the successor of previous, which may be nil. A backend that is not open loses its
// clients for good. It returns previous itself if nothing has changed, and nil if a is nil.
func (a *Affinity) Home(previous *Home, open bool) *Home {
	if a == nil {
		return nil
	}
	next := Home{affinity: a}
	if previous != nil && open {
		next.epoch = previous.epoch
	}
	for open && next.epoch == noEpoch {
		next.epoch = epoch(lastEpoch.Add(1))
	}
	if previous != nil && *previous == next {
		return previous
	}
	return new(next)
}

// Open reports whether the backend may have clients.
func (h *Home) Open() bool { return h != nil && h.epoch != noEpoch }

// Closed returns a Home through which flows can only be released.
func (h *Home) Closed() *Home { return h.affinity.Home(h, false) }

// HasNewTable reports whether the backend's open flows must be held anew, since they were held
// through previous.
func (h *Home) HasNewTable(previous *Home) bool {
	return h != nil && (previous == nil || previous.affinity.clientTable != h.affinity.clientTable)
}

// Hold is an open flow's claim on its client's entry, which does not expire meanwhile. 0 is none.
// It is harmless once that entry is gone.
type Hold uint32

// Standing is what an open flow says of its client.
type Standing uint8

const (
	// Unproven flows can be made by one forged packet.
	Unproven Standing = iota
	// Proven flows cannot.
	Proven
	// Foreign flows are proven, and another node has chosen their backend. They overrule what
	// this node remembers of a client that has no open flow here.
	Foreign
)

// Hold ties a client to this backend until Release. held is the flow's Hold so far, so a flow
// counts once however often it is held. It returns 0 if there is no room.
func (h *Home) Hold(source netip.Addr, held Hold, standing Standing, now time.Duration) Hold {
	if h.epoch == noEpoch {
		return held
	}
	a := h.affinity
	client := a.keyOf(source)
	set := a.lock(client)
	defer set.unlock()

	i := set.heldBy(client, held)
	counted := i != none
	if !counted {
		i = a.findLocked(set, client, h.epoch, now)
	}
	if standing == Foreign {
		for other := range set.entriesOf(client) {
			if other != i && set.load(other).flows == 0 {
				set.store(other, entry{})
			}
		}
	}
	if i == none {
		i = a.addLocked(set, entry{client: client, epoch: h.epoch, proven: standing != Unproven}, now)
	}
	if i == none {
		return 0
	}
	e := set.load(i)
	if !counted {
		e.flows++
	}
	e.proven = e.proven || standing != Unproven
	set.storeUse(i, e)
	return e.serial
}

// Release ends a Hold. With the client's last, the TTL begins.
func (h *Home) Release(source netip.Addr, held Hold, now time.Duration) {
	if held == 0 {
		return
	}
	client := h.affinity.keyOf(source)
	set := h.affinity.lock(client)
	defer set.unlock()
	if i := set.heldBy(client, held); i != none {
		e := set.load(i)
		e.flows, e.usedAt = e.flows-1, now
		set.storeUse(i, e)
	}
}
