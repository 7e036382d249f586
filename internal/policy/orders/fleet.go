package orders

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"
)

const (
	fleetPrefix = "fleet_"
	// maxBatch keeps a batch to about 200 kB, so that the report around it is not late.
	maxBatch = 1000
	// Clocks that seem to differ by less than maxSkew count as equal, since that may be a delay.
	maxSkew = 2 * time.Second
)

// OfFleet reports whether orders of this kind are for every node.
func (k Kind) OfFleet() bool { return k != k.own() }

func (k Kind) own() Kind { return Kind(strings.TrimPrefix(string(k), fleetPrefix)) }

// lasting reports whether a tombstone is the operator's lifting of an order to the fleet. A node
// may return after any time, and would bring that order back.
func (o Order) lasting() bool { return o.Kind.OfFleet() && !o.Lifted.Equal(o.Deadline) }

// Batch is some of the fleet's orders on their way to a peer. It is a wire format.
type Batch struct {
	Orders  []Order   `json:"orders,omitempty"`
	Through int64     `json:"through"`        // the sender's Position, as far as this batch goes
	More    bool      `json:"more,omitempty"` // it goes on in another batch
	At      time.Time `json:"at,omitzero"`    // by the sender's clock, as the orders' times are
}

// BatchAfter returns the next batch for a peer that has all up to a position. It includes what
// other nodes gave, so any node that has an order passes it on.
func (s *Store) BatchAfter(position int64, now time.Time) Batch {
	b := Batch{Through: s.Position()}
	if position >= b.Through {
		return b
	}
	b.At, b.Orders = now, s.collect(func(o Order) bool { return o.Kind.OfFleet() && o.position > position })
	if len(b.Orders) > maxBatch {
		slices.SortFunc(b.Orders, func(a, b Order) int { return cmp.Compare(a.position, b.position) })
		b.Orders, b.Through, b.More = b.Orders[:maxBatch], b.Orders[maxBatch-1].position, true
	}
	return b
}

// Received returns the orders of a batch that has just arrived, for Merge. Their times are by this
// node's clock, so a block lasts as long as it was meant to. A drain begins now, so a node that
// was away still lets its flows finish.
func (b Batch) Received(now time.Time) (list []Order) {
	for _, o := range b.Orders {
		shift := now.Sub(b.At)
		if o.Kind == FleetDrain && o.inForce() {
			shift = now.Sub(o.Since)
		}
		sound := o.Kind.OfFleet() && o.Version < 1<<62 // so that later versions do not overflow
		for _, t := range []*time.Time{&o.Since, &o.Deadline, &o.Lifted} {
			if !t.IsZero() && shift.Abs() > maxSkew {
				*t = t.Add(shift)
			}
			*t = t.UTC()
			sound = sound && t.Year() > 0 && t.Year() <= 9999 // or else the store could not be saved
		}
		if sound {
			list = append(list, o)
		}
	}
	return list
}

// AsOwn turns the fleet's orders that are in force into the node's own, for a node that leaves
// its fleet or goes back to the first release. Of two blocks of a prefix, the longer stays.
func AsOwn(all []Order) []Order {
	own := map[identity]Order{}
	for _, o := range all {
		if o.Kind.OfFleet() && !o.inForce() {
			continue
		}
		o.Kind, o.Draw = o.Kind.own(), 0
		other, known := own[o.identity()]
		outlasts := o.Deadline.IsZero() || !other.Deadline.IsZero() && o.Deadline.After(other.Deadline)
		if !known || !other.inForce() || o.inForce() && outlasts {
			own[o.identity()] = o
		}
	}
	return slices.Collect(maps.Values(own))
}
