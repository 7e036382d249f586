package conntrack

import (
	"encoding/binary"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"
	"pgregory.net/rapid"

	"example.com/fwd/internal/packet"
)

var timeouts = NewTimeouts(5*time.Second, 100*time.Second, 30*time.Second, 50*time.Second)

type fataler interface{ Fatal(...any) }

func newTable(t fataler, capacity, workers int) *Table {
	table, err := New(capacity, workers)
	if err != nil {
		t.Fatal(err)
	}
	return table
}

// numbered gives different keys, whose neighbours differ in only one field.
func numbered(n int) Key {
	key := Key{Src: packet.Addr4(uint32(n >> 3)), Dst: packet.Addr4(1), SrcPort: uint16(n & 1), DstPort: 80, Proto: packet.TCP}
	if n&2 != 0 {
		key.Proto = packet.UDP
	}
	if n&4 != 0 {
		key.Src.Hi, key.Dst.Hi = 0x20010db8<<32, 0x20010db8<<32
	}
	return key
}

func find(t *Table, from Direction, key Key) (Flow, bool) { return t.Find(from, &key, t.Hash(&key)) }

// add inserts a translated flow of so many datagrams.
func add(t *Table, n, datagrams int) Outcome {
	key := numbered(n)
	reply := key.Reverse()
	flow, outcome := t.Lane(0).Insert(&key, t.Hash(&key), &reply, 0, uint32(n))
	if outcome == Inserted {
		for range datagrams {
			flow.TrackUDP()
		}
		flow.Refresh(0, &timeouts)
		flow.Unlock()
	}
	return outcome
}

func TestHashIsSeededXXHash(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		table, key := Table{seed: rapid.Uint64().Draw(t, "seed")}, rapid.Make[Key]().Draw(t, "key")
		key.Src.Hi |= 1
		words := []uint64{key.Src.Hi, key.Src.Lo, key.Dst.Hi, key.Dst.Lo}
		if rapid.Bool().Draw(t, "IPv4") {
			key.Src, key.Dst = packet.Addr4(uint32(key.Src.Lo)), packet.Addr4(uint32(key.Dst.Lo))
			words = []uint64{key.Src.Lo<<32 | uint64(uint32(key.Dst.Lo))}
		}
		digest := xxhash.NewWithSeed(table.seed)
		words = append(words, uint64(key.SrcPort)<<24|uint64(key.DstPort)<<8|uint64(key.Proto))
		if err := binary.Write(digest, binary.LittleEndian, words); err != nil || table.Hash(&key) != digest.Sum64() {
			t.Fatalf("got %x, want %x; %v", table.Hash(&key), digest.Sum64(), err)
		}
	})
}

func TestEachTableHasItsOwnSeed(t *testing.T) {
	a, b, key := newTable(t, 1, 1), newTable(t, 1, 1), numbered(0)
	defer a.Close()
	defer b.Close()
	if a.Hash(&key) == b.Hash(&key) {
		t.Error("two tables hash alike")
	}
}

func TestBytesPerFlow(t *testing.T) {
	for _, capacity := range []int{1000, 65537, 1_000_000} {
		table := newTable(t, capacity, 4)
		if plain, translated := table.Size(false), table.Size(true); plain > 64*capacity || translated > 128*capacity {
			t.Errorf("%d flows take %d bytes, and %d if translated", capacity, plain, translated)
		}
		table.Close()
	}
}

func TestImpossibleSizesAreRefused(t *testing.T) {
	for _, size := range [][2]int{{0, 1}, {-1, 1}, {maxCapacity + 1, 1}, {16, 0}} {
		if _, err := New(size[0], size[1]); err == nil {
			t.Errorf("%d flows and %d workers were accepted", size[0], size[1])
		}
	}
}

func TestItHoldsExactlyItsCapacity(t *testing.T) {
	for _, capacity := range []int{1, 2, 17, 1000, 9001} {
		table := newTable(t, capacity, 3)
		for round := range 2 {
			first := round * capacity
			for n := first; n < first+capacity; n++ {
				if outcome := add(table, n, 1); outcome != Inserted {
					t.Fatalf("flow %d of %d: outcome %d", n-first, capacity, outcome)
				}
			}
			if outcome := add(table, first+capacity, 1); outcome != Full || table.Len() != capacity {
				t.Fatalf("one more than %d: outcome %d, with %d flows", capacity, outcome, table.Len())
			}
			for n := first; n < first+capacity; n++ {
				key := numbered(n)
				flow, found := find(table, FromBackend, key.Reverse())
				if !found || flow.Key() != key {
					t.Fatalf("flow %d of %d is lost", n-first, capacity)
				}
				table.Remove(&flow)
			}
			expectEmpty(t, table)
		}
		table.Close()
	}
}

// expectEmpty also looks for overflow counts, which would slow every later miss.
func expectEmpty(t *testing.T, table *Table) {
	t.Helper()
	if table.Len() != 0 {
		t.Fatalf("%d flows are left", table.Len())
	}
	for _, x := range table.indexes {
		for i := range x.buckets.Items {
			if b := &x.buckets.Items[i]; b.tags[0].Load()|b.tags[1].Load() != 0 {
				t.Fatalf("bucket %d is not empty", i)
			}
		}
	}
}

func TestVictimsAreNeverEstablished(t *testing.T) {
	table := newTable(t, 16, 1)
	defer table.Close()
	for n := range 15 {
		add(table, n, 2)
	}
	add(table, 15, 1)
	victim, found := table.Lane(0).Victim(time.Second)
	if !found || victim.Key() != numbered(15) {
		t.Fatal("the single datagram was not chosen")
	}
	table.Remove(&victim)
	if _, found := table.Lane(0).Victim(time.Second); found {
		t.Fatal("a live flow was chosen")
	}
	if _, found := table.Lane(0).Victim(time.Minute); !found {
		t.Fatal("no expired flow was chosen")
	}
}

func TestDeadlinesSurviveTheClockWrapping(t *testing.T) {
	const wrap, month, slack = time.Duration(1 << 53), 30 * 24 * time.Hour, 20 * time.Millisecond
	table := newTable(t, 1, 1)
	defer table.Close()
	add(table, 0, 1)
	flow, _ := find(table, FromClient, numbered(0))
	for _, now := range []time.Duration{0, wrap/2 - time.Second, wrap - time.Second, 5 * wrap} {
		for _, timeout := range []time.Duration{100 * time.Millisecond, time.Minute, month} {
			all := NewTimeouts(timeout, timeout, timeout, timeout)
			flow.Refresh(now, &all)
			if flow.Expired(now) || flow.Expired(now+timeout) || !flow.Expired(now+timeout+slack) {
				t.Errorf("a timeout of %v from %v is not kept", timeout, now)
			}
		}
	}
}
