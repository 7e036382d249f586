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

	table       Table
	notices     []flowrecord.SyncMessage
	renewAt     int // the next slot to be renewed
	renewalsDue float64

	mu          sync.Mutex
	ledger      offheap.Array[entry] // by slot
	subscribers map[*subscriber]bool
	announced   [2]map[packet.Tuple]uint32 // the slots of this round's flows, and the last's
}

// subscriber is the frames that wait for one peer.
type subscriber struct {
	frames  [][]byte
	backlog int
	waiting chan struct{}
	cancel  context.CancelFunc
}

// NewFeed returns the feed of a table with so many slots.
func NewFeed(table Table, slots int) (*Feed, error) {
	ledger, err := offheap.NewChecked[entry](slots)
	return &Feed{table: table, ledger: ledger, announced: [2]map[packet.Tuple]uint32{{}, {}}, subscribers: map[*subscriber]bool{}}, err
}

// Close frees the feed, once Run and every Serve have returned.
func (f *Feed) Close() { f.ledger.Free() }

// Run follows the table until ctx ends.
func (f *Feed) Run(ctx context.Context) {
	ticker := time.NewTicker(batchPeriod)
	defer ticker.Stop()
	for last := time.Now(); ; {
		select {
		case <-ctx.Done():
			return
		case now := <-ticker.C:
			f.renew(now.Sub(last))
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

// renew has the flows repeated whose turn it is, each once in a RenewalPeriod.
func (f *Feed) renew(elapsed time.Duration) {
	slots := f.ledger.Items // only this goroutine writes them
	for f.renewalsDue += float64(len(slots)) * min(elapsed.Seconds()/flowrecord.RefreshInterval.Seconds(), 1); f.renewalsDue >= 1; f.renewalsDue-- {
		if slots[f.renewAt].role >= owned {
			f.table.Resync(uint32(f.renewAt))
		}
		f.renewAt = (f.renewAt + 1) % len(slots)
	}
}

func (f *Feed) publish(records []flowrecord.Record) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.notices = f.notices[:0]
	for i := range records {
		r := &records[i]
		e := &f.ledger.Items[r.Slot]
		if f.notices = e.follow(f.notices, r); e.role == prefaced {
			f.table.Resync(r.Slot)
		}
		if e.role >= owned {
			f.announced[0][e.key] = r.Slot
		}
	}
	f.notices = slices.DeleteFunc(f.notices, func(n flowrecord.SyncMessage) bool { return n.Op.Ends() && f.livesOn(&n.Key) })
	for rest := f.notices; len(rest) > 0 && len(f.subscribers) > 0; rest = rest[min(len(rest), maxNotices):] {
		frame := appendFrame(nil, kindNotices, rest[:min(len(rest), maxNotices)])
		for s := range f.subscribers {
			f.queue(s, frame)
		}
	}
}

func (f *Feed) beginRound() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.announced = [2]map[packet.Tuple]uint32{{}, f.announced[0]}
}

// livesOn reports whether the key of a flow that ended has passed to one in
// another slot, which the feed came to first. Peers go by keys.
func (f *Feed) livesOn(key *packet.Tuple) bool {
	for _, slots := range f.announced {
		if slot, ok := slots[*key]; ok && f.ledger.Items[slot].owns(key) {
			return true
		}
	}
	return false
}

// queue cuts off a subscriber that is too far behind. It comes back for everything.
func (f *Feed) queue(s *subscriber, frame []byte) {
	if s.backlog += len(frame); s.backlog > maxBacklog {
		f.Overruns.Add(1)
		delete(f.subscribers, s)
		s.frames = nil
		s.cancel()
		return
	}
	s.frames = append(s.frames, frame)
	select {
	case s.waiting <- struct{}{}:
	default:
	}
}
