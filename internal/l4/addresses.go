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

	mu      sync.Mutex // guards the fields below
	idle    sync.Cond
	running bool
	next    *plan.HostState // requested, and not begun yet
	held    *plan.HostState
	err     error               // of the latest attempt
	present map[netip.Addr]bool // after it; nil before the first
}

func newAddressKeeper(holder *hostaddr.Holder, changed func()) *addressKeeper {
	k := &addressKeeper{holder: holder, changed: changed}
	k.idle.L = &k.mu
	return k
}

// request has a state's addresses added, or put back if they were lost. It does not wait,
// and reports how things stand so far.
func (k *addressKeeper) request(state *plan.HostState) (held bool, err error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.next = state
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
	state, k.next = k.next, nil
	if state == nil {
		k.running = false
		k.idle.Broadcast()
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
	for k.running {
		k.idle.Wait()
	}
}
