// Package conntrack is a fixed-capacity table of TCP and UDP flows that many
// workers share. It never allocates after New, and the garbage collector does
// not see it.
//
// A flow is found by the key of its client's packets and, if it is translated,
// also by the key of its backend's replies. A flow takes 64 bytes of capacity,
// index included, and as much again once the table holds translated flows.
//
// # Locking
//
// The lock order is a flow, and then an index bucket. All locks spin.
//
//  1. A flow. Find, At, Insert and Victim return a locked Flow, and Sweep passes one
//     to its visitor. Flow.Unlock or Table.Remove releases it. A goroutine holds at
//     most one, so it must release a flow before it looks up, adds or evicts another.
//  2. An index bucket, one at a time, inside Insert and Remove. Insert may also keep
//     a claim on the key's home bucket while it locks those that follow.
//
// A lookup locks no bucket, only the flows whose tags match its hash. A lane's free
// list has a third lock, which is never held together with another.
//
// # Time and compatibility
//
// Times are readings of one monotonic clock. Timeouts may be up to 50 days.
//
// A method or field whose type mentions one of fwd's internal packages is for
// fwd's pipeline alone, and may change in any release. All else is promised.
package conntrack

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"

	"example.com/fwd/internal/sys/offheap"
	"example.com/fwd/internal/sys/spin"
	"example.com/fwd/internal/wire/packet"
)

// Key names one direction of a flow. Keys are comparable; the methods Source and
// Destination and the field Proto give back what NewKey took.
type Key = packet.Tuple

// NewKey builds a key from an IP protocol number, 6 or 17, and two endpoints
// of one family.
func NewKey(protocol uint8, src, dst netip.AddrPort) Key {
	return packet.NewTuple(protocol, src, dst)
}

// Direction says who sent a packet.
type Direction uint8

// The two directions of a flow.
const (
	FromClient Direction = iota
	FromBackend
)

const maxCapacity = 1 << 30

// Table holds the flows. Its methods are safe for concurrent use, but a
// goroutine may hold only one Flow at a time.
type Table struct {
	seed         seed
	layout       layout
	indexes      [2]index // by Direction
	entries      offheap.Array[entry]
	translations offheap.Array[translation] // parallel to entries
	lanes        []Lane
	shared       *sharedCounters
	laneSize     uint32
	held         *heldLock // nil unless this is a lane's view
	lane         *Lane     // likewise
}

// New makes a table that holds exactly capacity flows, with a Lane for each of
// the workers that will add to it.
func New(capacity, workers int) (*Table, error) {
	var secret seed
	for i := range secret {
		secret[i] = rand.Uint64() // rand's own seed comes from the operating system
	}
	return newSeeded(capacity, workers, secret)
}

func newSeeded(capacity, workers int, secret seed) (*Table, error) {
	if capacity < 1 || capacity > maxCapacity || workers < 1 {
		return nil, fmt.Errorf("conntrack: need 1 to %d flows and a worker, not %d and %d", maxCapacity, capacity, workers)
	}
	t := &Table{seed: secret}
	var errs [4]error
	t.entries, errs[0] = offheap.NewChecked[entry](capacity)
	t.translations, errs[1] = offheap.NewChecked[translation](capacity)
	t.indexes[FromClient], errs[2] = newIndex(capacity)
	t.indexes[FromBackend], errs[3] = newIndex(capacity)
	if err := errors.Join(errs[:]...); err != nil {
		t.Close()
		return nil, fmt.Errorf("conntrack: %w", err)
	}
	client, backend := t.indexes[FromClient].buckets.Items, t.indexes[FromBackend].buckets.Items
	t.layout = layout{[2]*bucket{&client[0], &backend[0]}, uint64(len(client)), &t.entries.Items[0], &t.translations.Items[0]}
	t.divide(workers)
	for i := range t.lanes {
		t.lanes[i].table = t.newView(&t.lanes[i])
	}
	return t, nil
}

// NewTwin makes an empty table for one worker that hashes keys as t does.
func (t *Table) NewTwin(capacity int) (*Table, error) { return newSeeded(capacity, 1, t.seed) }

// Close frees the table's memory. Nothing may use the table afterwards.
func (t *Table) Close() {
	t.entries.Free()
	t.translations.Free()
	t.indexes[FromClient].buckets.Free()
	t.indexes[FromBackend].buckets.Free()
}

// Size is the memory, in bytes, that a full table takes, without or with
// translated flows.
func (t *Table) Size(translated bool) int {
	size := t.entries.Size() + t.indexes[FromClient].buckets.Size()
	if translated {
		size += t.translations.Size() + t.indexes[FromBackend].buckets.Size()
	}
	return size
}

// Commit takes Size bytes from the operating system now. Without it they come
// page by page, as flows are added.
func (t *Table) Commit(translated bool) error {
	err := errors.Join(t.entries.Commit(), t.indexes[FromClient].buckets.Commit())
	if err != nil || !translated {
		return err
	}
	return errors.Join(t.translations.Commit(), t.indexes[FromBackend].buckets.Commit())
}

// Seed is the secret of Hash, for a program that must compute the same.
func (t *Table) Seed() [6]uint64 { return t.seed }

// Cap is how many flows the table holds when it is full.
func (t *Table) Cap() int { return len(t.entries.Items) }

// Len is how many flows the table holds, expired ones included until they are removed.
func (t *Table) Len() int {
	total := 0
	for i := range t.lanes {
		total += int(t.lanes[i].used.Load())
		if t.lanes[i].reserved.Load() != noEntry {
			total--
		}
	}
	return max(total, 0)
}

// Find returns the flow, locked, whose packets in one direction have this key.
// The hash is that of the key. The flow may have expired.
func (t *Table) Find(from Direction, key *Key, hash uint64) (Flow, bool) {
	x := &t.indexes[from]
	tag, home := tagOf(hash), x.home(hash)
	for at := home; ; {
		b := &x.buckets.Items[at]
		for slots := b.match(tag); slots != 0; slots = slots.rest() {
			// The slot may have been reused since; only the locked entry can tell.
			flow := t.lock(b.refs[slots.first()].Load())
			if flow.entry.status != 0 && (from == FromClient || flow.Translated()) && t.hasKey(flow.ref, from, key) {
				return flow, true
			}
			flow.Unlock()
		}
		if b.overflow(hash) == 0 {
			return Flow{}, false
		}
		at = x.next(at, hash)
		if at == home {
			return Flow{}, false
		}
	}
}

// Remove deletes a locked flow and unlocks it.
func (t *Table) Remove(flow *Flow) {
	t.indexes[FromClient].unlink(flow.hash(FromClient), flow.ref)
	if flow.Translated() {
		t.indexes[FromBackend].unlink(flow.hash(FromBackend), flow.ref)
	}
	t.freeAndUnlock(flow)
}

// freeAndUnlock frees a locked entry that no index refers to.
func (t *Table) freeAndUnlock(flow *Flow) {
	flow.entry.status, flow.lockWord = 0, 0
	flow.Unlock()
	if l := t.lane; l != nil && l.victim == flow.ref && l.reserved.Load() == noEntry {
		spin.Release(&l.reserved, flow.ref)
	} else {
		t.lanes[flow.ref/t.laneSize].release(flow.ref)
	}
}
