package l4

import (
	"net/netip"
	"sync"

	"example.com/fwd/internal/hostnet/hostaddr"
	"example.com/fwd/internal/l4/plan"
)

// addressKeeper changes the host's addresses beside the control loop. The kernel can take
// many seconds over that, or make it wait for another program's request.
type addressKeeper struct {
	holder  *hostaddr.Holder
	changed func() // called when request would give another answer

	mu        sync.Mutex // guards the fields below
	progress  sync.Cond  // signalled when finished or running changes
	running   bool
	suspended bool // requests are ignored
	// Requests are numbered, so that await need not wait for later ones.
	requested, begun, finished uint64
	next                       *plan.HostState // requested, and not begun yet
	held                       *plan.HostState
	err                        error               // of the latest attempt
	present                    map[netip.Addr]bool // after it; nil before the first
}

func newAddressKeeper(holder *hostaddr.Holder, changed func()) *addressKeeper {
	k := &addressKeeper{holder: holder, changed: changed}
	k.progress.L = &k.mu
	return k
}

// request has a state's addresses added, or put back if they were lost. It does not wait,
// and reports how things stand so far.
func (k *addressKeeper) request(state *plan.HostState) (held bool, err error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.suspended {
		return k.held == state, k.err
	}
	k.next = state
	k.requested++
	if !k.running {
		k.running = true
		go k.run()
	}
	return k.held == state, k.err
}

func (k *addressKeeper) run() {
	for state, held := k.take(); state != nil; state, held = k.take() {
		if held {
			k.finish(state, k.holder.Restore())
		} else {
			k.finish(state, k.holder.Set(state.Addresses))
		}
	}
}

// take returns the next request. If there is none, the keeper becomes idle.
func (k *addressKeeper) take() (state *plan.HostState, held bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	state, k.next, k.begun = k.next, nil, k.requested
	if state == nil {
		k.running = false
		k.progress.Broadcast()
	}
	return state, state == k.held
}

func (k *addressKeeper) finish(state *plan.HostState, err error) {
	present := k.holder.Present()
	k.mu.Lock()
	defer k.mu.Unlock()
	if (err == nil) != (k.err == nil) || err == nil && state != k.held {
		k.changed()
	}
	k.err, k.present, k.finished = err, present, k.begun
	k.progress.Broadcast()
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
	for _, addr := range state.Addresses {
		if k.present[addr] {
			continue
		}
		if lacking == nil {
			lacking = map[netip.Addr]bool{}
		}
		lacking[addr] = true
	}
	return lacking, k.err != nil
}

// await returns once every request so far has been tried.
func (k *addressKeeper) await() {
	k.mu.Lock()
	defer k.mu.Unlock()
	for wanted := k.requested; k.finished < wanted; {
		k.progress.Wait()
	}
}

// suspend returns once the keeper leaves the host's addresses alone, until resume.
func (k *addressKeeper) suspend() {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.suspended = true
	for k.running {
		k.progress.Wait()
	}
}

func (k *addressKeeper) resume() {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.suspended {
		k.suspended = false
		k.changed() // so that the requests are repeated
	}
}
