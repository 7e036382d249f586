package l4

import (
	"net/netip"
	"slices"
	"sync"

	"example.com/fwd/internal/hostnet/hostaddr"
	"example.com/fwd/internal/l4/conflict"
	"example.com/fwd/internal/l4/plan"
	"example.com/fwd/internal/sys/concurrent"
)

// addressKeeper changes the host's addresses beside the control loop. The kernel can take
// many seconds over that, or make it wait for another program's request.
type addressKeeper struct {
	holder    *hostaddr.Holder
	conflicts *conflict.Watch
	changed   func() // called when request would give another answer
	attempts  concurrent.Sequence
	admitted  []netip.Addr // by the latest attempt, which alone uses it

	mu        sync.Mutex      // guards the fields below
	suspended bool            // requests are ignored
	next      *plan.HostState // requested, and not begun yet
	held      *plan.HostState
	err       error               // of the latest attempt
	present   map[netip.Addr]bool // after it; nil before the first
}

// request has a state's addresses added, or put back if they were lost. It does not wait,
// and reports how things stand so far.
func (k *addressKeeper) request(state *plan.HostState) (held bool, err error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if !k.suspended {
		if k.next == nil { // or else an attempt is waiting, and takes this state instead
			k.attempts.Go(k.attempt)
		}
		k.next = state
	}
	return k.held == state, k.err
}

func (k *addressKeeper) attempt() {
	k.mu.Lock()
	state, held := k.next, k.next == k.held
	k.next = nil
	k.mu.Unlock()
	before := k.admitted
	k.admitted = k.conflicts.Admit(state.Addresses)
	if held && slices.Equal(before, k.admitted) {
		k.finish(state, k.holder.Restore())
		return
	}
	err := k.holder.Set(k.admitted)
	if err != nil {
		k.admitted = before
	}
	k.finish(state, err)
}

func (k *addressKeeper) finish(state *plan.HostState, err error) {
	present := k.holder.Present()
	k.mu.Lock()
	defer k.mu.Unlock()
	if (err == nil) != (k.err == nil) || err == nil && (state != k.held || len(present) != len(k.present)) {
		k.changed()
	}
	k.err, k.present = err, present
	if err == nil {
		k.held = state
	}
}

// lacking returns the addresses of a state that the host does not have, and whether the latest
// attempt failed. Before the first attempt they count as held: only a successor is asked that
// early, and it has its predecessor's.
func (k *addressKeeper) lacking(state *plan.HostState) (lacking map[netip.Addr]bool, failed bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.err == nil && (k.held == nil || k.held == state && len(k.present) == len(state.Addresses)) {
		return nil, false
	}
	lacking = map[netip.Addr]bool{}
	for _, addr := range state.Addresses {
		if !k.present[addr] {
			lacking[addr] = true
		}
	}
	return lacking, k.err != nil
}

// await returns once every request so far has been tried.
func (k *addressKeeper) await() { <-k.attempts.Done() }

// suspend returns once the keeper leaves the host's addresses alone, until resume.
func (k *addressKeeper) suspend() {
	k.mu.Lock()
	k.suspended = true
	k.mu.Unlock()
	k.await()
}

func (k *addressKeeper) resume() {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.suspended {
		k.suspended = false
		k.changed() // so that the requests are repeated
	}
}
