package flowsync

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"io"
	"maps"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/l4/plan"
	_ "example.com/fwd/internal/lab/fixedseed"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/flowrecord"
)

const slots = 8

// table has the methods that a feed uses, over slots that the test writes.
type table struct {
	flowrecord.Table
	mu      sync.Mutex // guards records and changed
	records [slots]flowrecord.Record
	changed [slots]bool
}

func (t *table) set(slot uint32, r flowrecord.Record) {
	t.mu.Lock()
	defer t.mu.Unlock()
	r.Slot = slot
	t.records[slot], t.changed[slot] = r, true
}

func (t *table) Resync(slot uint32) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.changed[slot] = true
}

func (t *table) SyncChanges(visit func([]flowrecord.Record) error) error {
	var batch []flowrecord.Record
	t.mu.Lock()
	for slot, r := range t.records {
		if t.changed[slot] {
			batch, t.changed[slot] = append(batch, r), false
		}
	}
	t.mu.Unlock()
	return visit(batch)
}

// Walk is slow, so that changes overtake it.
func (t *table) Walk(visit func([]flowrecord.Record) error) error {
	for slot := range slots {
		t.mu.Lock()
		r := t.records[slot]
		t.mu.Unlock()
		time.Sleep(batchPeriod / 2)
		if r.State != 0 {
			if err := visit([]flowrecord.Record{r}); err != nil {
				return err
			}
		}
	}
	return nil
}

func tlsConfig(t *testing.T, keys ...byte) *tls.Config {
	var whole [][]byte
	for _, key := range keys {
		whole = append(whole, bytes.Repeat([]byte{key}, 32))
	}
	config, err := TLSConfig(whole)
	if err != nil {
		t.Fatal(err)
	}
	return config
}

// rig is a running feed, and what one subscriber has received from it.
type rig struct {
	offered, adopted *plan.Histories
	table
	*Feed
	t *testing.T

	receivedMu sync.Mutex
	received   []flowrecord.SyncMessage
}

func start(t *testing.T) *rig {
	r := &rig{t: t}
	var err error
	r.Feed, err = NewFeed(&r.table, slots)
	if err != nil {
		t.Fatal(err)
	}
	go r.Run(t.Context())
	t.Cleanup(func() {
		time.Sleep(2 * stallTimeout) // for every session to end
		synctest.Wait()
		r.Close()
	})
	return r
}

// dial returns a connection to the feed.
func (r *rig) dial(config *tls.Config) net.Conn {
	near, far := net.Pipe()
	go func() {
		defer far.Close()
		if serve, err := r.Accept(r.t.Context(), far, config, func() *plan.Histories { return r.offered }); err == nil {
			_ = serve()
		}
	}()
	return near
}

func (r *rig) receive(ctx context.Context, conn net.Conn, config *tls.Config, withReplicas bool) error {
	return Subscription{TLS: config, WithReplicas: withReplicas, ApplySync: func(messages []flowrecord.SyncMessage) error {
		r.receivedMu.Lock()
		defer r.receivedMu.Unlock()
		r.received = append(r.received, messages...)
		return nil
	}, AdoptHistories: func(data []byte) error { return json.Unmarshal(data, &r.adopted) }, CaughtUp: func() {}}.Receive(ctx, conn)
}

func (r *rig) subscribe(withReplicas bool) {
	config := tlsConfig(r.t, 1)
	go func() { _ = r.receive(r.t.Context(), r.dial(config), config, withReplicas) }() // it ends with the test
}

func (r *rig) take(wait time.Duration) (received []flowrecord.SyncMessage) {
	time.Sleep(wait)
	r.receivedMu.Lock()
	defer r.receivedMu.Unlock()
	received, r.received = r.received, nil
	return received
}

func (r *rig) expect(wait time.Duration, want ...flowrecord.SyncOp) {
	r.t.Helper()
	var got []flowrecord.SyncOp
	for _, m := range r.take(wait) {
		got = append(got, m.Op)
	}
	if !slices.Equal(got, want) {
		r.t.Fatalf("received the ops %v, want %v", got, want)
	}
}

func TestMessagesOverAFlowsLife(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, flow := start(t), flowOf(4000)
		r.subscribe(false)
		step := func(state conntrack.State, isReplica, pending bool, want ...flowrecord.SyncOp) {
			t.Helper()
			flow.State, flow.Replica, flow.Edits.ProxyHeaderPending = state, isReplica, pending
			r.set(0, flow)
			r.expect(time.Second, want...)
		}
		r.expect(10 * time.Second)
		step(conntrack.SynSent, false, false)
		step(conntrack.Established, false, true, flowrecord.SyncNew)
		r.table.mu.Lock()
		r.records[0].Edits.ProxyHeaderPending = false // which the table does not report
		r.table.mu.Unlock()
		r.expect(time.Second, flowrecord.SyncUpdate)
		r.expect(2*flowrecord.RefreshInterval, flowrecord.SyncUpdate, flowrecord.SyncUpdate)
		step(0, false, false, flowrecord.SyncDelete)

		step(conntrack.Established, true, false)
		r.expect(2 * flowrecord.RefreshInterval)
		step(0, false, false)
		step(conntrack.Established, true, false)
		step(conntrack.Closed, false, false, flowrecord.SyncClose)
		step(conntrack.Closed, false, false) // a short flow, of which no peer has heard

		flow.EndIsFinal = true
		step(conntrack.Closed, false, false, flowrecord.SyncClose)
		step(conntrack.Established, true, false)
		step(0, false, false, flowrecord.SyncClose)
		step(conntrack.Established, false, false, flowrecord.SyncNew)
		step(0, false, false, flowrecord.SyncClose)
	})
}

func TestReplicasAreRelayedOnRequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, flow := start(t), flowOf(4000)
		flow.Replica = true
		r.set(0, flow)
		r.subscribe(false)
		r.expect(time.Second)
		r.subscribe(true)
		r.expect(time.Second, flowrecord.SyncRelay)
	})
}

func TestHistoriesGoOnlyToAJoiningNodeThatKnowsOfThem(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t)
		r.offered = &plan.Histories{Version: 7}
		r.set(0, flowOf(4000))
		r.expect(time.Second)
		config, _ := TLSConfig([][]byte{{1}})
		released := config.Clone()
		released.NextProtos = []string{protocol}
		go func() { _ = r.receive(t.Context(), r.dial(config), released, true) }()
		r.expect(time.Second, flowrecord.SyncUpdate)
		if r.adopted != nil {
			t.Error("the first release was sent a frame that it would refuse")
		}
		r.subscribe(true)
		r.expect(time.Second, flowrecord.SyncUpdate)
		if r.adopted == nil || r.adopted.Version != 7 {
			t.Errorf("the joining node got %+v", r.adopted)
		}
	})
}

func TestASubscriberEndsUpWithTheLastingFlows(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		type change struct {
			Slot  uint32
			State conntrack.State
			Fresh bool
			Pause time.Duration
		}
		changes := rapid.SliceOfN(rapid.Custom(func(rt *rapid.T) change {
			return change{
				rapid.Uint32Range(0, slots-1).Draw(rt, "slot"),
				rapid.SampledFrom([]conntrack.State{0, conntrack.SynSent, conntrack.Established, conntrack.Established, conntrack.Closed}).Draw(rt, "state"),
				rapid.Bool().Draw(rt, "fresh"), time.Duration(rapid.IntRange(0, 40).Draw(rt, "pause")) * time.Millisecond,
			}
		}), 10, 60).Draw(rt, "changes")
		joinAt := rapid.IntRange(0, len(changes)-1).Draw(rt, "join")
		got, want := map[packet.Tuple]bool{}, map[packet.Tuple]bool{}
		synctest.Test(t, func(t *testing.T) {
			r := start(t)
			var generations [slots]uint16
			for i, c := range changes {
				if i == joinAt {
					r.subscribe(false)
				}
				delete(want, flowOf(generations[c.Slot]*slots+uint16(c.Slot)).Key)
				if c.Fresh {
					generations[c.Slot]++
				}
				flow := flowOf(generations[c.Slot]*slots + uint16(c.Slot))
				flow.State = c.State
				if c.State.Lasting() {
					want[flow.Key] = true
				}
				r.set(c.Slot, flow)
				time.Sleep(c.Pause)
			}
			for _, m := range r.take(time.Second) {
				if m.Op.IsEnd() {
					delete(got, m.Key)
				} else {
					got[m.Key] = true
				}
			}
		})
		if !maps.Equal(got, want) {
			rt.Fatalf("the subscriber has %v, want %v", got, want)
		}
	})
}

func TestAFlowThatChangesItsSlotIsKept(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t)
		r.subscribe(false)
		r.expect(time.Second)
		r.set(5, flowOf(4000))
		r.expect(time.Second+batchPeriod/2, flowrecord.SyncNew)
		r.set(5, flowrecord.Record{})
		r.set(2, flowOf(4000))
		if received := r.take(time.Second); received[len(received)-1].Op.IsEnd() {
			t.Errorf("the last message for a live flow ends it: %+v", received)
		}
	})
}

func TestASlowPeerIsCutOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, config := start(t), tlsConfig(t, 1)
		stalled := tls.Client(r.dial(config), config)
		if _, err := stalled.Write([]byte{requestOwned}); err != nil {
			t.Fatal(err)
		}
		r.subscribe(false)
		time.Sleep(time.Second)
		burst := make([]flowrecord.Record, maxMessages/2)
		for i := range burst {
			burst[i] = flowOf(uint16(i))
		}
		for sent := 0; sent <= maxBacklog; sent += len(r.take(time.Millisecond)) * messageSize {
			if r.Overruns.Load() != 0 {
				t.Fatalf("cut off after %d bytes", sent)
			}
			r.publish(burst)
		}
		r.Feed.mu.Lock()
		defer r.Feed.mu.Unlock()
		if r.Overruns.Load() != 1 || len(r.subscribers) != 1 {
			t.Errorf("%d overruns leave %d subscribers", r.Overruns.Load(), len(r.subscribers))
		}
	})
}

func TestOnlyHoldersOfAKeyAndTheVersionAreServed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		trusting, later := tlsConfig(t, 2), tlsConfig(t, 1)
		trusting.VerifyConnection, later.NextProtos = nil, []string{"fwd-flows/2"}
		for name, c := range map[string]struct {
			feed, subscriber *tls.Config
			served           bool
		}{
			"the same key":               {tlsConfig(t, 1), tlsConfig(t, 1), true},
			"halfway through a rotation": {tlsConfig(t, 1, 2), tlsConfig(t, 2, 1), true},
			"a feed with another key":    {tlsConfig(t, 2, 1), tlsConfig(t, 1), false},
			"a subscriber with another":  {tlsConfig(t, 1), trusting, false},
			"another version":            {tlsConfig(t, 1), later, false},
		} {
			r := start(t)
			r.set(0, flowOf(4000))
			ctx, cancel := context.WithTimeout(t.Context(), 2*stallTimeout)
			err := r.receive(ctx, r.dial(c.feed), c.subscriber, false)
			cancel()
			if received := r.take(time.Second); len(received) > 0 != c.served || r.Rejected.Load() == 0 != c.served {
				t.Errorf("%s: %d messages, %d rejections, and then %v", name, len(received), r.Rejected.Load(), err)
			}
		}
	})
}

// tap records both directions of a connection.
type tap struct {
	net.Conn
	read, written bytes.Buffer
}

func (t *tap) Read(data []byte) (int, error) { return io.TeeReader(t.Conn, &t.read).Read(data) }

func (t *tap) Write(data []byte) (int, error) {
	t.written.Write(data)
	return t.Conn.Write(data)
}

// replayConn reads back captured bytes, and discards what is written.
type replayConn struct {
	net.Conn
	recorded io.Reader
}

func (r replayConn) Read(data []byte) (int, error)  { return r.recorded.Read(data) }
func (r replayConn) Write(data []byte) (int, error) { return len(data), nil }

func TestReplayIsRejected(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, config := start(t), tlsConfig(t, 1)
		r.set(0, flowOf(4000))
		wire := &tap{Conn: r.dial(config)}
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_ = r.receive(ctx, wire, config, false)
		if received := r.take(0); len(received) == 0 || bytes.Contains(wire.read.Bytes(), []byte{203, 0, 113, 5}) {
			t.Fatal("the flow did not pass, or passed in the clear")
		}
		idle, _ := net.Pipe()
		err := r.receive(t.Context(), replayConn{idle, &wire.read}, config, false)
		if received := r.take(0); len(received) > 0 || !strings.Contains(err.Error(), "tls:") {
			t.Errorf("the subscriber took a recording, until %v", err)
		}
		if _, err := r.Accept(t.Context(), replayConn{idle, &wire.written}, config, noHistories); err == nil || !strings.Contains(err.Error(), "tls:") {
			t.Errorf("the feed took a recording: %v", err)
		}
	})
}

func noHistories() *plan.Histories { return nil }
