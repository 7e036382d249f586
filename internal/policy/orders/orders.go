// Package orders holds what the operator has ordered at run time: drains of backends and of
// the node, edits of pools, and blocks. It knows how orders are merged and saved; the pools, the access rules
// and the announcer give them their meaning.
//
// Start at Store, in orders.go. saver.go writes it to state_dir, in the format of file.go.
// fleet.go exchanges the orders that are given to a whole fleet.
package orders

import (
	"cmp"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"
)

// Tombstones are forgotten after this time, unless they are lasting. So are the oldest ones
// beyond this number, among those that are lasting and among the rest.
const (
	tombstoneAge  = 7 * 24 * time.Hour
	maxTombstones = 10_000
)

// Kind says what an order is about. A store keeps kinds that it does not know.
type Kind string

// The kinds, and what their keys are.
const (
	Drain     Kind = "drain"      // a DrainKey
	NodeDrain Kind = "node_drain" // empty
	Block     Kind = "block"      // a prefix
	Hold      Kind = "hold"       // a DrainKey. A pool gives it to a primary that a backup has replaced.
	Edit      Kind = "edit"       // a DrainKey; the Value is a config.Edit as JSON
	// An order to the fleet and a node's own are independent, and each holds until it is lifted.
	FleetDrain = fleetPrefix + Drain
	FleetBlock = fleetPrefix + Block
	FleetHold  = fleetPrefix + Hold
)

// Order is one order, or the tombstone of one. It is a stored and wire format.
type Order struct {
	Kind Kind   `json:"kind"`
	Key  string `json:"key"`
	// Version is the time of the change in microseconds, raised if need be above every
	// version that the store has seen.
	Version int64 `json:"version"`
	// Draw is a random number that ranks two orders to the fleet with one version.
	Draw  uint32    `json:"draw,omitempty"`
	Since time.Time `json:"since"`
	// Deadline is when a block runs out, or when a drained backend's flows are reset.
	Deadline time.Time `json:"deadline,omitzero"`
	// Value is, for a drain or a hold, the backend in the file that the target belongs to.
	Value  string    `json:"value,omitempty"`
	Lifted time.Time `json:"lifted,omitzero"` // set in a tombstone

	position int64 // what the store's Position became when the order entered it
}

// DrainKey names a backend of a pool, or one of its addresses.
func DrainKey(pool, target string) string { return pool + " " + target }

// Drained undoes DrainKey.
func (o Order) Drained() (pool, target string) {
	pool, target, _ = strings.Cut(o.Key, " ")
	return pool, target
}

// Blocked returns a block's prefix.
func (o Order) Blocked() netip.Prefix {
	prefix, _ := netip.ParsePrefix(o.Key) // a bad key gives an invalid prefix, which valid refuses
	return prefix
}

func (o Order) inForce() bool { return o.Lifted.IsZero() }

func (o Order) valid() bool {
	switch o.Kind {
	case Drain, FleetDrain:
		pool, target := o.Drained()
		return pool != "" && target != "" && o.Value != "" && !o.Since.IsZero() && !o.Deadline.IsZero()
	case Block, FleetBlock:
		prefix := o.Blocked()
		return prefix.IsValid() && o.Key == prefix.Masked().String() && !prefix.Addr().Is4In6()
	}
	return o.Kind != ""
}

// compare ranks two orders with one key. It breaks ties, so that stores agree in whatever
// sequence they merge. The times of the fleet's orders differ from node to node.
func compare(a, b Order) int {
	if a.Kind.OfFleet() {
		return cmp.Or(cmp.Compare(a.Version, b.Version), cmp.Compare(a.Draw, b.Draw))
	}
	return cmp.Or(cmp.Compare(a.Version, b.Version), a.Lifted.Compare(b.Lifted),
		a.Deadline.Compare(b.Deadline), a.Since.Compare(b.Since), cmp.Compare(a.Value, b.Value))
}

type identity struct {
	kind Kind
	key  string
}

func (o Order) identity() identity { return identity{o.Kind, o.Key} }

// Store holds the orders. It is safe for concurrent use, and only Await, Export and Close wait.
type Store struct {
	mu       sync.Mutex
	orders   map[identity]Order
	version  int64 // the highest seen
	position int64 // counts the orders that have entered
	revision int   // counts the changes
	// forgotten is when the latest tombstone that was forgotten was made, by Order.lasting.
	forgotten map[bool]time.Time
	saving    // unused in a store that is only in memory
}

// New returns an empty store that is never saved.
func New() *Store { return &Store{orders: map[identity]Order{}, forgotten: map[bool]time.Time{}} }

// Get returns an order in force.
func (s *Store) Get(kind Kind, key string) (Order, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	o, known := s.orders[identity{kind, key}]
	return o, known && o.inForce()
}

// NodeDrained reports whether the whole node is drained.
func (s *Store) NodeDrained() bool {
	_, drained := s.Get(NodeDrain, "")
	return drained
}

// List returns the orders of these kinds that are in force, unsorted.
func (s *Store) List(kinds ...Kind) []Order {
	return s.collect(func(o Order) bool { return slices.Contains(kinds, o.Kind) && o.inForce() })
}

// All returns every order and tombstone, unsorted. It never returns nil.
func (s *Store) All() []Order { return s.collect(func(Order) bool { return true }) }

// NewerThan returns what has been given, lifted or merged since Position returned position.
func (s *Store) NewerThan(position int64) []Order {
	return s.collect(func(o Order) bool { return o.position > position })
}

func (s *Store) collect(wanted func(Order) bool) []Order {
	s.mu.Lock()
	defer s.mu.Unlock()
	list := []Order{}
	for _, o := range s.orders {
		if wanted(o) {
			list = append(list, o)
		}
	}
	return list
}

// Position rises with each order that is given, lifted or merged, however old its version.
func (s *Store) Position() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.position
}

// Put gives an order, in place of any with its kind and key, and sets its version.
func (s *Store) Put(o Order) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.putLocked(o)
}

func (s *Store) putLocked(o Order) {
	o.Version = max(s.version+1, time.Now().UnixMicro())
	if o.Kind.OfFleet() {
		o.Draw = rand.Uint32()
	}
	s.enterLocked(o)
	s.changedLocked()
}

func (s *Store) enterLocked(o Order) {
	s.position++
	o.position = s.position
	s.orders[o.identity()], s.version = o, max(s.version, o.Version)
}

// Lift replaces an order with a tombstone, if it is in force.
func (s *Store) Lift(kind Kind, key string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if o, known := s.orders[identity{kind, key}]; known && o.inForce() {
		o.Lifted = time.Now()
		s.putLocked(o)
	}
}

// Expire lifts the orders of a kind, the fleet's too, whose deadline has passed, and returns them.
// They keep their versions, so that a renewal that this store has yet to hear of still wins.
func (s *Store) Expire(kind Kind, now time.Time) (expired []Order) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for id, o := range s.orders {
		if o.Kind.own() == kind && o.inForce() && !o.Deadline.IsZero() && !now.Before(o.Deadline) {
			o.Lifted = o.Deadline
			s.orders[id] = o
			expired = append(expired, o)
		}
	}
	if expired != nil {
		s.changedLocked()
	}
	return expired
}

// Merge adopts those of another store's orders that are newer than its own.
func (s *Store) Merge(others []Order) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if changed := s.mergeLocked(others); changed {
		s.changedLocked()
	}
}

func (s *Store) mergeLocked(others []Order) (changed bool) {
	for _, o := range others {
		own, known := s.orders[o.identity()]
		// If a forgotten tombstone were news, peers would pass it round for ever.
		unheardOf := !known && (o.inForce() || o.Lifted.After(s.forgotten[o.lasting()]))
		if o.valid() && (unheardOf || known && compare(o, own) > 0) {
			s.enterLocked(o)
			changed = true
		}
	}
	return changed
}

// Replace makes the store a copy of another.
func (s *Store) Replace(all []Order) {
	s.mu.Lock()
	defer s.mu.Unlock()
	before := s.orders
	s.orders = map[identity]Order{}
	s.mergeLocked(all)
	if !maps.EqualFunc(before, s.orders, func(a, b Order) bool { return compare(a, b) == 0 }) {
		s.changedLocked()
	}
}

func (s *Store) changedLocked() {
	s.revision++
	s.requestSaveLocked()
}

// forgetTombstones keeps the tombstones within their bounds.
func (s *Store) forgetTombstones(now time.Time) {
	tombstones := s.collect(func(o Order) bool { return !o.inForce() })
	slices.SortFunc(tombstones, func(a, b Order) int { return b.Lifted.Compare(a.Lifted) })
	s.mu.Lock()
	defer s.mu.Unlock()
	counts := map[bool]int{}
	for _, o := range tombstones {
		lasting := o.lasting()
		counts[lasting]++
		if (counts[lasting] > maxTombstones || !lasting && now.Sub(o.Lifted) > tombstoneAge) && s.orders[o.identity()] == o {
			delete(s.orders, o.identity())
			if o.Lifted.After(s.forgotten[lasting]) {
				s.forgotten[lasting] = o.Lifted
			}
		}
	}
}
