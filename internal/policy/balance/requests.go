package balance

import (
	"maps"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
)

// Requests holds the clients of one backend's open requests and tunnels, which have no place in
// the flow table to keep a Hold.
type Requests struct {
	home atomic.Pointer[Home]

	mu   sync.Mutex // guards open, and changes to home
	open map[netip.Addr]openRequests
}

type openRequests struct {
	count int
	hold  Hold
	home  *Home // under which the hold was last renewed
}

// SetHome follows a change of the backend's Home.
func (r *Requests) SetHome(home *Home) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if previous := r.home.Swap(home); home.HasNewTable(previous) {
		for client, o := range r.open {
			r.open[client] = openRequests{o.count, home.Hold(client, 0, Proven, Now()), home}
		}
	}
}

// Begin counts a client's request, unless there is no persistence. If it does, End must follow.
func (r *Requests) Begin(client netip.Addr) (counted bool) {
	if r.home.Load() == nil || !client.IsValid() {
		return false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.open == nil {
		r.open = map[netip.Addr]openRequests{}
	}
	o := r.open[client]
	if home := r.home.Load(); home != nil {
		if o.home != nil && o.home.epoch != home.epoch { // the backend has been down, which voided the hold
			home.Release(client, o.hold, Now())
			o.hold = 0
		}
		o.hold, o.home = home.Hold(client, o.hold, Proven, Now()), home
	}
	o.count++
	r.open[client] = o
	return true
}

// End undoes Begin.
func (r *Requests) End(client netip.Addr) {
	r.mu.Lock()
	defer r.mu.Unlock()
	o := r.open[client]
	if o.count > 1 {
		o.count--
		r.open[client] = o
		return
	}
	delete(r.open, client)
	if home := r.home.Load(); home != nil {
		home.Release(client, o.hold, Now())
	}
}

// Clients lists those that have a request open, in order.
func (r *Requests) Clients() []netip.Addr {
	r.mu.Lock()
	clients := slices.Collect(maps.Keys(r.open))
	r.mu.Unlock()
	slices.SortFunc(clients, netip.Addr.Compare)
	return clients
}
