package conntrack

import (
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"pgregory.net/rapid"

	_ "example.com/fwd/internal/lab/fixedseed"
)

type modelFlow struct {
	reply    Key // zero unless translated
	service  uint16
	backend  uint32
	deadline time.Duration
}

// model is a table and the plain maps that it must agree with.
type model struct {
	table   *Table
	flows   map[Key]modelFlow
	replies map[Key]Key
}

func newModel(table *Table) *model { return &model{table, map[Key]modelFlow{}, map[Key]Key{}} }

func (m *model) insert(lane int, key Key, want modelFlow, now time.Duration) error {
	var reply *Key
	if want.reply != (Key{}) {
		reply = &want.reply
	}
	_, exists := m.flows[key]
	_, taken := m.replies[want.reply]
	expected := Inserted
	switch {
	case len(m.flows) == m.table.Cap():
		expected = Full
	case exists:
		expected = Exists
	case taken:
		expected = ReplyTaken
	}
	flow, outcome := m.table.Lane(lane).Insert(&key, m.table.Hash(&key), reply, want.service, want.backend)
	if outcome == Inserted {
		flow.TrackUDP()
		flow.Refresh(now, &timeouts)
		flow.Unlock()
		want.deadline = now + timeouts.byState[Unconfirmed]
		m.flows[key] = want
		if reply != nil {
			m.replies[*reply] = key
		}
	}
	if outcome != expected {
		return fmt.Errorf("insert %v: outcome %d, want %d", key, outcome, expected)
	}
	return nil
}

func (m *model) lookUp(from Direction, sought Key, remove bool) error {
	key := sought
	if from == FromBackend {
		key = m.replies[sought]
	}
	want, exists := m.flows[key]
	flow, found := find(m.table, from, sought)
	got, gotKey := modelFlow{deadline: want.deadline}, key
	if found {
		gotKey, got.service, got.backend = flow.Key(), flow.Service(), flow.Backend()
		if flow.Translated() {
			got.reply = flow.ReplyKey()
		}
		if remove {
			m.remove(&flow)
		} else {
			flow.Unlock()
		}
	}
	if found != exists || gotKey != key || got != want {
		return fmt.Errorf("find %v: %t %v %+v, want %t %v %+v", sought, found, gotKey, got, exists, key, want)
	}
	return nil
}

func (m *model) remove(flow *Flow) {
	delete(m.replies, m.flows[flow.Key()].reply)
	delete(m.flows, flow.Key())
	m.table.Remove(flow)
}

func (m *model) sweep(now time.Duration) error {
	var err error
	for i := range m.table.lanes {
		lane := m.table.Lane(i)
		lane.Sweep(lane.Extent(), now, func(flow Flow) {
			if want, exists := m.flows[flow.Key()]; !exists || want.deadline > now {
				err = fmt.Errorf("%v was swept too early", flow.Key())
			}
			m.remove(&flow)
		})
	}
	for key, flow := range m.flows {
		if flow.deadline < now {
			return fmt.Errorf("%v was not swept", key)
		}
	}
	return err
}

func TestItAgreesWithPlainMaps(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		capacity, lanes := rapid.IntRange(1, 50).Draw(t, "capacity"), rapid.IntRange(1, 3).Draw(t, "lanes")
		table, err := newSeeded(capacity, lanes, rapid.Make[seed]().Draw(t, "seed"))
		if err != nil {
			t.Fatal(err)
		}
		defer table.Close()
		m, now := newModel(table), time.Duration(0)
		numbers := rapid.IntRange(0, 2*capacity)
		must := func(err error) {
			if err != nil {
				t.Fatal(err)
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"insert": func(t *rapid.T) {
				first, shift := numbers.Draw(t, "first"), rapid.IntRange(-1, 2).Draw(t, "shift of the replies")
				flow := modelFlow{service: rapid.Uint16().Draw(t, "service"), backend: rapid.Uint32Max(1<<24-1).Draw(t, "backend")}
				for n := range rapid.IntRange(1, capacity).Draw(t, "count") {
					if shift >= 0 {
						flow.reply = numbered(first + n + 8*shift) // of the same family and protocol
					}
					must(m.insert(n%lanes, numbered(first+n), flow, now))
				}
			},
			"remove": func(t *rapid.T) {
				must(m.lookUp(Direction(rapid.IntRange(0, 1).Draw(t, "from")), numbered(numbers.Draw(t, "key")), true))
			},
			"sweep": func(t *rapid.T) {
				now += 7 * time.Second * time.Duration(rapid.IntRange(1, 8).Draw(t, "wait"))
				must(m.sweep(now))
			},
			"": func(t *rapid.T) {
				for n := range 3*capacity + 8 {
					must(m.lookUp(Direction(n/8%2), numbered(n), false))
				}
				if m.table.Len() != len(m.flows) {
					t.Fatalf("%d flows, want %d", m.table.Len(), len(m.flows))
				}
			},
		})
	})
}

const workers, rounds = 4, 10_000

// Each worker has keys and a model of its own, but buckets and entries are shared.
func TestConcurrentWorkersAgreeWithTheirModels(t *testing.T) {
	const keysEach = 32
	table := newTable(t, workers*(keysEach+1), workers)
	defer table.Close()
	var running sync.WaitGroup
	for worker := range workers {
		running.Go(func() {
			m, random := newModel(table), rand.New(rand.NewPCG(1, uint64(worker)))
			var err error
			for round := 0; round < rounds && err == nil; round++ {
				n := worker*keysEach + random.IntN(keysEach)
				if action := random.IntN(8); action < 4 {
					err = m.insert(worker, numbered(n), modelFlow{reply: numbered(n ^ action&1*8), backend: uint32(round)}, 0)
				} else {
					err = m.lookUp(Direction(action&1), numbered(n), action == 7)
				}
			}
			for key := range m.flows {
				if err == nil {
					err = m.lookUp(FromClient, key, true)
				}
			}
			if err != nil {
				t.Error(err)
			}
		})
	}
	running.Wait()
	expectEmpty(t, table)
}

func TestWorkersThatRaceForAKeyNeverBothHaveIt(t *testing.T) {
	const keys = 48
	table := newTable(t, keys/2, workers)
	defer table.Close()
	var crowd []Key // of one home, so that most lie beyond it
	for n := 0; len(crowd) < keys; n++ {
		if key := numbered(n); table.indexes[FromClient].home(table.Hash(&key)) == 0 {
			crowd = append(crowd, key)
		}
	}
	var copies [keys]atomic.Int32
	remove := func(flow Flow) {
		copies[flow.Backend()].Add(-1)
		flow.table.Remove(&flow)
	}
	var running sync.WaitGroup
	for worker := range workers {
		running.Go(func() {
			lane, random := table.Lane(worker), rand.New(rand.NewPCG(2, uint64(worker)))
			for range rounds {
				n := random.IntN(keys)
				key := crowd[n]
				reply := key.Reverse()
				switch flow, outcome := lane.Insert(&key, table.Hash(&key), &reply, 0, uint32(n)); outcome {
				case Inserted:
					if copies[n].Add(1) != 1 {
						t.Errorf("%v is in the table twice", key)
					}
					flow.TrackUDP()
					flow.Refresh(0, &timeouts)
					flow.Unlock()
				case Full:
					if victim, found := lane.Victim(0, false); found {
						remove(victim)
					}
					lane.Sweep(1, time.Hour, remove)
				default:
					if flow, found := find(table, FromBackend, reply); found {
						if flow.Key() != key {
							t.Errorf("found %v for %v", flow.Key(), key)
						}
						remove(flow)
					}
				}
			}
		})
	}
	running.Wait()
	for worker := range workers {
		table.Lane(worker).Sweep(keys, time.Hour, remove)
	}
	expectEmpty(t, table)
}
