package flowsync

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"example.com/fwd/internal/sys/concurrent"
	"example.com/fwd/internal/sys/offheap"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/flowrecord"
)

const (
	// batchPeriod is how long a new flow may wait to be sent.
	batchPeriod = 50 * time.Millisecond
	// batchPause spreads out a burst of changes, to spare the workers and the peers.
	batchPause = time.Millisecond
	// maxBacklog is how many bytes may be queued for one peer. Peers share the queued frames, so
	// it also roughly bounds the total.
	maxBacklog = 16 << 20
)

// Feed sends this node's flows to the peers that subscribe.
type Feed struct {
	Sent, Overruns, Rejected atomic.Uint64

	table        flowrecord.Table
	messages     []flowrecord.SyncMessage
	refreshSlot  int     // the next slot to refresh
	refreshesDue float64 // slots still to refresh; the fraction carries over to the next round

	// mu guards the fields below, and each subscriber's frames and backlog. Only Run's goroutine
	// writes the cache, so it may read that without the lock.
	mu          sync.Mutex
	cache       offheap.Array[cacheEntry] // by slot
	subscribers map[*subscriber]bool
	recent      [2]map[packet.Tuple]uint32 // key to slot, for the owned flows seen in this round and the last
}

// subscriber is the send queue of one peer.
type subscriber struct {
	frames  [][]byte
	backlog int
	wake    chan struct{}
	cancel  context.CancelFunc
}

// SlotSize is the bytes that a feed takes for each slot of the table.
const SlotSize = int(unsafe.Sizeof(cacheEntry{}))

// NewFeed returns a feed for a table with the given number of slots.
func NewFeed(table flowrecord.Table, slots int) (*Feed, error) {
	cache, err := offheap.NewChecked[cacheEntry](slots)
	return &Feed{table: table, cache: cache, recent: [2]map[packet.Tuple]uint32{{}, {}}, subscribers: map[*subscriber]bool{}}, err
}

// Close frees the feed, once Run and every Serve have returned.
func (f *Feed) Close() { f.cache.Free() }

// Run publishes the table's changes until ctx ends.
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
			_ = f.table.SyncChanges(func(records []flowrecord.Record) error { // it fails only at shutdown
				f.publish(records)
				time.Sleep(batchPause)
				return ctx.Err()
			})
		}
	}
}

// refresh marks a share of the owned flows as changed, so that each is sent again once in every
// RefreshInterval.
func (f *Feed) refresh(elapsed time.Duration) {
	slots := f.cache.Items
	f.refreshesDue += float64(len(slots)) * min(elapsed.Seconds()/flowrecord.RefreshInterval.Seconds(), 1)
	for ; f.refreshesDue >= 1; f.refreshesDue-- {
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
		f.messages = e.update(f.messages, r)
		if e.role == roleProxyPending {
			f.table.Resync(r.Slot) // poll it, since the table does not report the header's ACK
		}
		if e.role >= roleOwned {
			f.recent[0][e.key] = r.Slot
		}
	}
	f.messages = slices.DeleteFunc(f.messages, func(m flowrecord.SyncMessage) bool { return m.Op.IsEnd() && f.movedSlotLocked(&m.Key) })
	if len(f.subscribers) == 0 {
		return
	}
	for batch := range slices.Chunk(f.messages, maxMessages) {
		frame := appendFrame(nil, frameMessages, batch)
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

// movedSlotLocked reports whether an ended flow's key now belongs to a flow in another slot, which
// has already been announced. Peers identify flows by key, so the old flow's end would delete the
// new one.
func (f *Feed) movedSlotLocked(key *packet.Tuple) bool {
	for _, slots := range f.recent {
		if slot, ok := slots[*key]; ok && f.cache.Items[slot].owns(key) {
			return true
		}
	}
	return false
}

// enqueueLocked disconnects a subscriber that is too far behind. It will reconnect, and get a bulk
// update.
func (f *Feed) enqueueLocked(s *subscriber, frame []byte) {
	s.backlog += len(frame)
	if s.backlog > maxBacklog {
		f.Overruns.Add(1)
		delete(f.subscribers, s)
		s.frames = nil
		s.cancel()
		return
	}
	s.frames = append(s.frames, frame)
	concurrent.Notify(s.wake)
}
