// Package orders holds what the operator has ordered at run time: drains of backends and of
// the node, and blocks. It knows how orders are merged and saved; the pools, the access rules
// and the announcer give them their meaning.
//
// Start at Store, in orders.go. saver.go writes it to state_dir, in the format of file.go.
package orders

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"
)

// Tombstones are forgotten after this time, and the oldest ones beyond this number.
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
)

// Order is one order, or the tombstone of one. It is a stored and wire format.
type Order struct {
	Kind Kind   `json:"kind"`
	Key  string `json:"key"`
	// Version is the time of the change in microseconds, raised if need be above every
	// version that the store has seen.
	Version int64     `json:"version"`
	Since   time.Time `json:"since"`
	// Deadline is when a block runs out, or when a drained backend's flows are reset.
	Deadline time.Time `json:"deadline,omitzero"`
	// Value is, for a drain, the backend in the file that the target belongs to.
	Value  string    `json:"value,omitempty"`
	Lifted time.Time `json:"lifted,omitzero"` // set in a tombstone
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
	case Drain:
		pool, target := o.Drained()
		return pool != "" && target != "" && o.Value != "" && !o.Since.IsZero() && !o.Deadline.IsZero()
	case Block:
		prefix := o.Blocked()
		return prefix.IsValid() && prefix == prefix.Masked() && !prefix.Addr().Is4In6()
	}
	return o.Kind != ""
}

// compare ranks two orders with one key. It breaks ties, so that stores agree in whatever
// sequence they merge.
func compare(a, b Order) int {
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
	revision int   // counts the changes
	saving         // unused in a store that is only in memory
}

// New returns an empty store that is never saved.
func New() *Store { return &Store{orders: map[identity]Order{}} }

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

// List returns the orders of a kind that are in force, unsorted.
func (s *Store) List(kind Kind) []Order {
	return s.collect(func(o Order) bool { return o.Kind == kind && o.inForce() })
}

// All returns every order and tombstone, unsorted. It never returns nil.
func (s *Store) All() []Order { return s.collect(func(Order) bool { return true }) }

// NewerThan returns what has been given or lifted since Version returned version.
func (s *Store) NewerThan(version int64) []Order {
	return s.collect(func(o Order) bool { return o.Version > version })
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

// Version rises with each Put and Lift.
func (s *Store) Version() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.version
}

// Put gives an order, in place of any with its kind and key, and sets its version.
func (s *Store) Put(o Order) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.putLocked(o)
}

func (s *Store) putLocked(o Order) {
	s.version = max(s.version+1, time.Now().UnixMicro())
	o.Version = s.version
	s.orders[o.identity()] = o
	s.changedLocked()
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

// Expire lifts the orders of a kind whose deadline has passed, and returns them. They keep
// their versions, so that a renewal that this store has yet to hear of still wins.
func (s *Store) Expire(kind Kind, now time.Time) (expired []Order) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for id, o := range s.orders {
		if o.Kind == kind && o.inForce() && !o.Deadline.IsZero() && !now.Before(o.Deadline) {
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
		if own, known := s.orders[o.identity()]; o.valid() && (!known || compare(o, own) > 0) {
			s.orders[o.identity()], s.version, changed = o, max(s.version, o.Version), true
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
	for i, o := range tombstones {
		if (i >= maxTombstones || now.Sub(o.Lifted) > tombstoneAge) && s.orders[o.identity()] == o {
			delete(s.orders, o.identity())
		}
	}
}
