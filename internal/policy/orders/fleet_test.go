package orders

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

// send passes one batch as JSON from a sender whose clock is ahead by skew. It returns the new position.
func send(t *testing.T, from, to *Store, position int64, skew time.Duration) int64 {
	data, err := json.Marshal(from.BatchAfter(position, time.Now().Add(skew)))
	must(t, err)
	var b Batch
	must(t, json.Unmarshal(data, &b))
	to.Merge(b.Received(time.Now()))
	return b.Through
}

// Stores give and lift orders while batches are lost and processes restart. One has seen a clock
// far ahead, so versions collide.
func TestStoresAgreeAndFallQuiet(t *testing.T) {
	for seed := range uint64(200) {
		const nodes = 4
		random := rand.New(rand.NewPCG(seed, 0))
		var stores [nodes]*Store
		var confirmed [nodes][nodes]int64
		for i := range stores {
			stores[i] = New()
			stores[i].Put(Order{Kind: Block, Key: fmt.Sprintf("192.0.2.%d/32", i)})
		}
		if seed%2 == 0 {
			stores[0].Merge([]Order{{Kind: FleetBlock, Key: network, Version: time.Now().AddDate(50, 0, 0).UnixMicro()}})
		}
		for range 100 {
			a, b, key := random.IntN(nodes), random.IntN(nodes), fmt.Sprintf("10.0.0.%d/32", random.IntN(3))
			switch random.IntN(8) {
			case 0:
				stores[a].Put(Order{Kind: FleetBlock, Key: key})
			case 1:
				stores[a].Lift(FleetBlock, key)
			case 2:
				saved := stores[a].All()
				stores[a], confirmed[a] = New(), [nodes]int64{}
				stores[a].Replace(saved)
				for peer := range nodes {
					confirmed[peer][a] = 0
				}
			case 3:
				send(t, stores[a], stores[b], confirmed[a][b], 0) // the receipt is lost
			default:
				confirmed[a][b] = send(t, stores[a], stores[b], confirmed[a][b], 0)
			}
		}
		for range 2 * nodes { // only round a ring, so each must pass on what others gave
			for a := range nodes {
				b := (a + 1) % nodes
				confirmed[a][b] = send(t, stores[a], stores[b], confirmed[a][b], time.Hour)
			}
		}
		ofFleet := func(s *Store) []string {
			return slices.DeleteFunc(inForce(s), func(text string) bool { return !Kind(text).OfFleet() })
		}
		for i, s := range stores {
			if !slices.Equal(ofFleet(s), ofFleet(stores[0])) || len(s.List(Block)) != 1 || confirmed[i][(i+1)%nodes] != s.Position() {
				t.Fatalf("seed %d: store %d has %q at position %d, and the first %q", seed, i, inForce(s), s.Position(), inForce(stores[0]))
			}
		}
	}
}

func TestABlockLastsAsLongByAnyClock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, skew := range []time.Duration{-time.Hour, 0, time.Hour} {
			from, to, there := New(), New(), time.Now().Add(skew)
			from.Put(Order{Kind: FleetBlock, Key: network, Since: there.Add(-time.Minute), Deadline: there.Add(time.Minute)})
			send(t, from, to, 0, skew)
			if o, _ := to.Get(FleetBlock, network); time.Until(o.Deadline) != time.Minute {
				t.Errorf("from a clock that is ahead by %s, it has %s left", skew, time.Until(o.Deadline))
			}
		}
	})
}

func TestALateDrainLetsFlowsFinish(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		from, to := New(), New()
		from.Put(Order{Kind: FleetDrain, Key: "web a", Value: "a", Since: time.Now(), Deadline: time.Now().Add(time.Minute)})
		time.Sleep(time.Hour)
		send(t, from, to, 0, 0)
		if o, _ := to.Get(FleetDrain, "web a"); time.Until(o.Deadline) != time.Minute {
			t.Errorf("it has %s left", time.Until(o.Deadline))
		}
	})
}

func TestALiftingOutlastsTimeAndBlocksThatRanOut(t *testing.T) {
	here, away, now := New(), New(), time.Now()
	here.Put(Order{Kind: FleetBlock, Key: network})
	send(t, here, away, 0, 0)
	here.Lift(FleetBlock, network)
	for i := range maxTombstones + 1 {
		here.Put(Order{Kind: FleetBlock, Key: fmt.Sprintf("10.0.%d.%d/32", i/256, i%256), Deadline: now.Add(time.Hour)})
	}
	here.Expire(Block, now.Add(time.Hour))
	echo := here.All()
	here.forgetTombstones(now.Add(10 * tombstoneAge))
	position := here.Position()
	here.Merge(echo)
	send(t, away, here, 0, 0)
	send(t, here, away, 0, 0)
	expect(t, away)
	if len(here.All()) != 1 || here.Position() != position {
		t.Errorf("%d tombstones are left, and %d were news", len(here.All()), here.Position()-position)
	}
}

func TestAnOldOrderFromAPeerReachesASuccessor(t *testing.T) {
	s := New()
	s.Put(Order{Kind: NodeDrain})
	position := s.Position()
	s.Merge([]Order{{Kind: FleetBlock, Key: network, Version: 1}})
	if got := s.NewerThan(position); len(got) != 1 || got[0].Key != network {
		t.Errorf("got %v", got)
	}
}

func TestTheLongerBlockStaysWhenTheFleetIsLeft(t *testing.T) {
	noon := time.Date(2026, 1, 1, 12, 0, 0, 0, time.UTC)
	short, long, endless, lifted := Order{Deadline: noon}, Order{Deadline: noon.Add(time.Hour)}, Order{}, Order{Lifted: noon}
	for _, pair := range [][2]Order{{short, long}, {long, endless}, {lifted, short}} {
		for _, kinds := range [][2]Kind{{Block, FleetBlock}, {FleetBlock, Block}} {
			loser, winner := pair[0], pair[1]
			loser.Kind, winner.Kind, loser.Key, winner.Key = kinds[0], kinds[1], network, network
			for _, all := range [][]Order{{loser, winner}, {winner, loser}} {
				if got := AsOwn(all); len(got) != 1 || got[0].Kind != Block || !got[0].inForce() || got[0].Deadline != winner.Deadline {
					t.Errorf("%v became %v", all, got)
				}
			}
		}
	}
}

// Whatever a peer sends, the node's own orders stay, the store can be saved, and the operator can lift it.
func FuzzBatches(f *testing.F) {
	for _, order := range []string{
		`"kind":"fleet_block","key":"203.0.113.0/24","version":1,"since":"2026-01-01T00:00:00Z"`,
		`"kind":"fleet_block","key":"203.0.113.0/24","version":9223372036854775807`,
		`"kind":"fleet_block","key":"2001:DB8::/32","version":1`,
		`"kind":"fleet_block","key":"10.0.0.0/8","version":1,"deadline":"9999-12-31T00:00:00Z"`,
		`"kind":"fleet_drain","key":"web a","value":"a","since":"2026-01-01T00:00:00+24:00","deadline":"2026-01-01T00:01:00Z"`,
		`"kind":"block","key":"203.0.113.0/24","version":4000000000000000,"lifted":"2026-01-01T00:00:00Z"`,
		`"kind":"node_drain","version":1`,
	} {
		f.Add([]byte(`{"at":"2000-01-01T00:00:00Z","orders":[{` + order + `}]}`))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var b Batch
		if err := json.Unmarshal(data, &b); err != nil {
			return
		}
		s, peer := New(), New()
		s.Put(Order{Kind: Block, Key: network})
		s.Merge(b.Received(time.Now()))
		if own := s.List(Block, Drain, NodeDrain); len(own) != 1 || own[0].Key != network {
			t.Fatalf("the node's own orders are %v", own)
		}
		files, err := encode(s.All())
		must(t, err)
		_, err = decode(files[fileName])
		must(t, err)
		peer.Merge(s.All())
		for _, o := range s.List(FleetBlock) {
			s.Lift(FleetBlock, o.Blocked().String())
		}
		peer.Merge(s.All())
		if len(peer.List(FleetBlock)) > 0 {
			t.Fatalf("%v cannot be lifted", peer.List(FleetBlock))
		}
	})
}
