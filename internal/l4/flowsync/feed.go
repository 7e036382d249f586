package flowsync

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"example.com/fwd/internal/sys/offheap"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/flowrecord"
)

const (
	// batchPeriod is how long a new flow may wait to be sent.
	batchPeriod = 50 * time.Millisecond
	// batchPause spreads a burst of changes out, for the workers' and the peers' sake.
	batchPause = time.Millisecond
	// maxBacklog is how many bytes may wait for one peer. Peers share them, so it
	// is also about the most for all together.
	maxBacklog = 16 << 20
)

// Table is the part of a flowcopy.Table that a feed needs.
type Table interface {
	Walk(visit func([]flowrecord.Record) error) error
	SyncChanges(visit func([]flowrecord.Record) error) error
	Resync(slot uint32)
}

// Feed sends a node's flows to those who subscribe.
type Feed struct {
	Sent, Overruns, Rejected atomic.Uint64

	table        Table
	messages     []flowrecord.SyncMessage
	refreshSlot  int // the next slot to be renewed
	refreshesDue float64

	mu          sync.Mutex
	cache       offheap.Array[cacheEntry] // by slot
	subscribers map[*subscriber]bool
	recent      [2]map[packet.Tuple]uint32 // the slots of this round's flows, and the last's
}

// subscriber is the frames that wait for one peer.
type subscriber struct {
	frames  [][]byte
	backlog int
	wake    chan struct{}
	cancel  context.CancelFunc
}

// NewFeed returns the feed of a table with so many slots.
func NewFeed(table Table, slots int) (*Feed, error) {
	cache, err := offheap.NewChecked[cacheEntry](slots)
	return &Feed{table: table, cache: cache, recent: [2]map[packet.Tuple]uint32{{}, {}}, subscribers: map[*subscriber]bool{}}, err
}

// Close frees the feed, once Run and every Serve have returned.
func (f *Feed) Close() { f.cache.Free() }

// Run follows the table until ctx ends.
func (f *Feed) Run(ctx context.Context) {
	ticker := time.NewTicker(batchPeriod)
	defer ticker.Stop()
	for last := time.Now(); ; {
		select {
		case <-ctx.Done():
			return
		case now := <-ticker.C:
			f.refresh(now.Sub(last))
			last = now
			f.beginRound()
			_ = f.table.SyncChanges(func(records []flowrecord.Record) error { // it fails only at a stop
				f.publish(records)
				time.Sleep(batchPause)
				return ctx.Err()
			})
		}
	}
}

// refresh has the flows repeated whose turn it is, each once in a RenewalPeriod.
func (f *Feed) refresh(elapsed time.Duration) {
	slots := f.cache.Items // only this goroutine writes them
	for f.refreshesDue += float64(len(slots)) * min(elapsed.Seconds()/flowrecord.RefreshInterval.Seconds(), 1); f.refreshesDue >= 1; f.refreshesDue-- {
		if slots[f.refreshSlot].role >= roleOwned {
			f.table.Resync(uint32(f.refreshSlot))
		}
		f.refreshSlot = (f.refreshSlot + 1) % len(slots)
	}
}

func (f *Feed) publish(records []flowrecord.Record) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.messages = f.messages[:0]
	for i := range records {
		r := &records[i]
		e := &f.cache.Items[r.Slot]
		if f.messages = e.update(f.messages, r); e.role == roleProxyPending {
			f.table.Resync(r.Slot)
		}
		if e.role >= roleOwned {
			f.recent[0][e.key] = r.Slot
		}
	}
	f.messages = slices.DeleteFunc(f.messages, func(m flowrecord.SyncMessage) bool { return m.Op.Ends() && f.movedSlotLocked(&m.Key) })
	for rest := f.messages; len(rest) > 0 && len(f.subscribers) > 0; rest = rest[min(len(rest), maxMessages):] {
		frame := appendFrame(nil, frameMessages, rest[:min(len(rest), maxMessages)])
		for s := range f.subscribers {
			f.enqueueLocked(s, frame)
		}
	}
}

func (f *Feed) beginRound() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.recent = [2]map[packet.Tuple]uint32{{}, f.recent[0]}
}

// movedSlotLocked reports whether the key of a flow that ended has passed to one in
// another slot, which the feed came to first. Peers go by keys.
func (f *Feed) movedSlotLocked(key *packet.Tuple) bool {
	for _, slots := range f.recent {
		if slot, ok := slots[*key]; ok && f.cache.Items[slot].owns(key) {
			return true
		}
	}
	return false
}

// enqueueLocked cuts off a subscriber that is too far behind. It comes back for everything.
func (f *Feed) enqueueLocked(s *subscriber, frame []byte) {
	if s.backlog += len(frame); s.backlog > maxBacklog {
		f.Overruns.Add(1)
		delete(f.subscribers, s)
		s.frames = nil
		s.cancel()
		return
	}
	s.frames = append(s.frames, frame)
	select {
	case s.wake <- struct{}{}:
	default:
	}
}
