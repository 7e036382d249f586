package conntrack

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"example.com/fwd/internal/wire/packet"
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

// Keys that differ in one field, by steps of a power of two, are what weak hashes pile up.
func TestRegularKeysSpreadEvenly(t *testing.T) {
	const keys, bins = 1 << 14, 64
	fields := map[string]func(*Key, uint64){
		"IPv4 source":         func(k *Key, n uint64) { k.Src, k.Dst = packet.Addr4(uint32(n)), packet.Addr4(1) },
		"IPv4 destination":    func(k *Key, n uint64) { k.Src, k.Dst = packet.Addr4(1), packet.Addr4(uint32(n)) },
		"ports":               func(k *Key, n uint64) { k.SrcPort, k.DstPort = uint16(n>>16), uint16(n) },
		"source network":      func(k *Key, n uint64) { k.Src.Hi += n },
		"source host":         func(k *Key, n uint64) { k.Src.Lo = n << 32 },
		"destination network": func(k *Key, n uint64) { k.Dst.Hi += n },
		"destination host":    func(k *Key, n uint64) { k.Dst.Lo = n },
	}
	random := rand.New(rand.NewPCG(1, 1))
	for name, set := range fields {
		for shift := range 19 {
			var table Table
			for i := range table.seed {
				table.seed[i] = random.Uint64()
			}
			var tags, buckets [bins]int
			for n := range uint64(keys) {
				key := numbered(4)
				set(&key, n<<shift)
				hash := table.Hash(&key)
				tags[hash%bins]++
				buckets[hash/(1<<64/bins)]++
			}
			if most := max(slices.Max(tags[:]), slices.Max(buckets[:])); most > keys/bins*3/2 {
				t.Errorf("%s, by steps of 2^%d: %d of %d keys fell in one of %d bins", name, shift, most, keys, bins)
			}
		}
	}
}

func TestTheAssemblyMatchesThePortableCode(t *testing.T) {
	const flows = 9001
	table := newTable(t, flows, 1)
	defer table.Close()
	for n := range flows {
		add(table, n, 1)
	}
	var quick []Lookup
	for n := range 2 * flows {
		key := numbered(n)
		quick = append(quick, Lookup{Hash: table.Hash(&key)}, Lookup{Hash: table.Hash(new(key.Reverse())), From: FromBackend, WideNAT: true})
	}
	portable := slices.Clone(quick)
	table.PrefetchIndex(quick)
	missed := table.PrefetchFlows(quick)
	table.findBucketsPortably(portable)
	if want := table.guessEntriesPortably(portable); missed != want || missed < 2*flows*9/10 {
		t.Errorf("%d lookups missed, and %d of the portable ones", missed, want)
	}
	right := 0
	for i, l := range quick {
		// Of several slots with one tag, each may prefer another.
		b := &table.indexes[l.From].buckets.Items[table.indexes[l.From].home(l.Hash)]
		if b.match(tagOf(l.Hash)).rest() == 0 && l != portable[i] {
			t.Fatalf("lookup %d is %+v, and not %+v", i, l, portable[i])
		}
		if l.at == uint32(i/2) {
			right++
		}
	}
	if right < 2*flows*9/10 {
		t.Errorf("only %d of %d guesses are right", right, 2*flows)
	}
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

func TestKeysThatNoRecordCanHoldAreRefused(t *testing.T) {
	table := newTable(t, 4, 1)
	defer table.Close()
	sctp := numbered(0)
	sctp.Proto = 132
	for _, keys := range [][2]Key{{numbered(0), numbered(4)}, {numbered(4), numbered(0)}, {numbered(0), numbered(2)}, {sctp, sctp}} {
		if _, outcome := table.Lane(0).Insert(&keys[0], table.Hash(&keys[0]), &keys[1], 0, 0); outcome != Invalid {
			t.Errorf("%v: outcome %d", keys, outcome)
		}
	}
	expectEmpty(t, table)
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

// With a stride of one for all, a miss reads about 1.24 buckets here, and not 1.12.
func TestMissesStayShortAsFlowsComeAndGo(t *testing.T) {
	const flows = 20_000
	table := newTable(t, flows, 1)
	defer table.Close()
	for n := range 5 * flows {
		if old, found := find(table, FromClient, numbered(n-flows)); found {
			table.Remove(&old)
		}
		if outcome := add(table, n, 1); outcome != Inserted {
			t.Fatalf("flow %d: outcome %d", n, outcome)
		}
	}
	x, read := &table.indexes[FromClient], 0
	for n := range flows {
		hash := table.Hash(new(numbered(5*flows + n)))
		for at := x.home(hash); ; at = x.next(at, hash) {
			read++
			if x.buckets.Items[at].overflow(hash) == 0 {
				break
			}
		}
	}
	if mean := float64(read) / flows; mean > 1.17 {
		t.Errorf("a miss reads %.2f buckets", mean)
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
	victim, found := table.Lane(0).Victim(time.Second, true)
	if !found || victim.Key() != numbered(15) {
		t.Fatal("the single datagram was not chosen")
	}
	table.Remove(&victim)
	if _, found := table.Lane(0).Victim(time.Second, true); found {
		t.Fatal("a live flow was chosen")
	}
	if _, found := table.Lane(0).Victim(time.Minute, true); !found {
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

func TestAHandshakeIsEvictedLast(t *testing.T) {
	const capacity, lasting = 128, 64
	table := newTable(t, capacity, 1)
	defer table.Close()
	for n := range capacity {
		if n < lasting {
			add(table, n, 2)
			continue
		}
		add(table, n, 0)
		if n == lasting {
			flow, _ := find(table, FromClient, numbered(n))
			flow.TrackTCP(FromClient, Segment{Flags: packet.SYN})
			flow.Unlock()
		}
	}
	// Each search starts in the run of lasting flows, and so has to jump.
	for range 1000 {
		table.Lane(0).clockHand = 0
		victim, found := table.Lane(0).Victim(0, true)
		if !found || victim.State() != Fresh {
			t.Fatal("a handshake or nothing was chosen, among many others")
		}
		victim.Unlock()
	}
	for n := lasting + 1; n < capacity; n++ {
		flow, _ := find(table, FromClient, numbered(n))
		table.Remove(&flow)
	}
	for tries := 0; ; tries++ {
		if victim, found := table.Lane(0).Victim(time.Duration(tries)*10*time.Millisecond, true); found && victim.State() == SynSent {
			break
		} else if found || tries == 100 {
			t.Fatal("the handshake did not give way when nothing else could")
		}
	}
}

func TestAbandonFreesOnlyWhatTheLaneHolds(t *testing.T) {
	table, key := newTable(t, 4, 2), numbered(0)
	defer table.Close()
	lane, other, hash := table.Lane(0), table.Lane(1), table.Hash(&key)
	isLocked := func(flow Flow) bool { return flow.entry.lockWord.Load()&locked != 0 }

	flow, _ := lane.Insert(&key, hash, nil, 0, 0)
	lane.Abandon(time.Hour)
	if isLocked(flow) {
		t.Fatal("a new flow stayed locked")
	}
	flow, found := other.Table().Find(FromClient, &key, hash)
	if !found || flow.lockWord&inUse == 0 || !flow.Expired(time.Hour+time.Second) {
		t.Fatalf("found %t, with the word %#x: no sweep would remove it", found, flow.lockWord)
	}
	lane.Abandon(time.Hour)
	if !isLocked(flow) {
		t.Fatal("a lane freed another's flow")
	}
	other.Abandon(time.Hour)
	if isLocked(flow) {
		t.Fatal("a flow that was found stayed locked")
	}
}

// The lane's own range alone would hold a handshake for too short a time.
func TestOneBusyLaneEvictsFromTheWholeTableInTurn(t *testing.T) {
	const capacity = 8 * victimRange
	table := newTable(t, capacity, 4)
	defer table.Close()
	lane := table.Lane(1)
	for n := range 4 * capacity {
		if !lane.HasRoom() {
			victim, _ := lane.Victim(0, false)
			if age := n - int(victim.Backend()); n >= 2*capacity+victimRange && age < capacity {
				t.Fatalf("flow %d took the place of one that was %d flows old", n, age)
			}
			lane.Table().Remove(&victim)
			if table.Len() != capacity-1 || table.Lane(0).HasRoom() {
				t.Fatalf("after an eviction there are %d flows; room for another lane: %t", table.Len(), table.Lane(0).HasRoom())
			}
		}
		key := numbered(n)
		flow, outcome := lane.Insert(&key, table.Hash(&key), nil, 0, uint32(n))
		if outcome != Inserted {
			t.Fatalf("flow %d: outcome %d", n, outcome)
		}
		flow.TrackUDP()
		flow.Refresh(0, &timeouts)
		flow.Unlock()
	}
}

// A reader takes no lock on the index, so an entry may be freed or reused between
// its look at the index and its look at the entry.
func TestAReaderIsNotMisledByAStaleIndex(t *testing.T) {
	table, key, other := newTable(t, 1, 1), numbered(0), numbered(8)
	defer table.Close()
	lane, reply := table.Lane(0), key.Reverse()
	flow, _ := lane.Insert(&key, table.Hash(&key), &reply, 0, 0)
	table.freeAndUnlock(&flow)
	if _, found := table.Find(FromClient, &key, table.Hash(&key)); found {
		t.Fatal("a freed record was found")
	}

	flow, _ = lane.Insert(&other, table.Hash(&other), nil, 0, 0) // the old reply key is still in the entry
	flow.Unlock()
	p := packet.Packet{Buf: make([]byte, 512)}
	p.BuildTCP(reply, packet.ACK, 0, 0)
	plain := p.ParsePlain(p.PrependEthernet(&[6]byte{}, &[6]byte{}, 0), 1500)
	if _, found := table.FindPrefetched(&Lookup{From: FromBackend, at: flow.ref}, plain); found {
		t.Fatal("a flow without a reply key was guessed by one")
	}
	if _, found := table.Find(FromBackend, &reply, table.Hash(&reply)); found {
		t.Fatal("a flow without a reply key was found by one")
	}
}
