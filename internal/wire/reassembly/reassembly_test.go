package reassembly

import (
	"bytes"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"pgregory.net/rapid"

	_ "example.com/fwd/internal/lab/fixedseed"
	"example.com/fwd/internal/lab/frames"
	"example.com/fwd/internal/wire/packet"
)

func newTable(t *testing.T) *Table {
	table, err := New()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(table.Close)
	return table
}

func newWhole() *packet.Packet { return &packet.Packet{Buf: make([]byte, packet.BufferSize)} }

// datagramFrom has this many bytes after its IP header.
func datagramFrom(src string, size int) frames.Segment {
	from, to, header := netip.MustParseAddr(src), netip.MustParseAddr("2001:db8::80"), 40
	if from.Is4() {
		to, header = netip.MustParseAddr("192.0.2.80"), 20
	}
	return frames.Segment{
		Header: frames.Header{MayFragment: true}, Proto: packet.UDP, Src: netip.AddrPortFrom(from, 4000), Dst: netip.AddrPortFrom(to, 80),
	}.WithSize(header + size)
}

func add(table *Table, ip []byte, whole *packet.Packet, now time.Duration) Result {
	fragment := packet.Packet{Buf: ip}
	if fault := fragment.ParseIP(0, len(ip)); fault != packet.OK || fragment.Class != packet.Fragment {
		panic("not a fragment")
	}
	return table.Add(&fragment, whole, now)
}

// isSame ignores the IPv4 ID, which the datagram has from its fragments.
func isSame(whole *packet.Packet, want []byte) bool {
	got := bytes.Clone(whole.IP())
	if whole.Is4() {
		clear(got[4:6])
	}
	return frames.Check(whole.IP()) == nil && bytes.Equal(frames.FixChecksums(got), want)
}

const modelUnits = 5

// modelDatagram is the model of a datagram: which of its 8-byte units have come.
type modelDatagram struct {
	since      time.Duration
	have       uint
	fragments  int
	overlapped bool
}

func (w *modelDatagram) add(from, to int) (Outcome, int) {
	units := uint(1<<to - 1<<from)
	switch {
	case !w.overlapped && w.have&units == units:
		return Duplicate, 1
	case w.overlapped || w.have&units != 0:
		lost := w.fragments + 1
		w.overlapped, w.fragments = true, 0
		return Overlap, lost
	}
	w.have, w.fragments = w.have|units, w.fragments+1
	if w.have == 1<<modelUnits-1 {
		return Complete, w.fragments
	}
	return Incomplete, 1
}

func TestItAgreesWithAModel(t *testing.T) {
	const size = modelUnits*unit - 3
	datagrams := [][]byte{datagramFrom("203.0.113.1", size).IP(), datagramFrom("203.0.113.2", size).IP(), datagramFrom("2001:db8::1", size).IP()}
	table, whole, now, outcomes := newTable(t), newWhole(), time.Duration(0), map[Outcome]int{}
	rapid.Check(t, func(t *rapid.T) {
		now += time.Hour
		table.Expire(now)
		model := map[int]*modelDatagram{}
		for range 60 {
			if rapid.IntRange(0, 15).Draw(t, "pause") == 7 {
				now += Timeout * 2 / 3
				want := 0
				for n, w := range model {
					if now-w.since > Timeout {
						want += w.fragments
						delete(model, n)
					}
				}
				if got := table.Expire(now); got != want {
					t.Fatalf("%d fragments expired, want %d", got, want)
				}
			}
			n, from := rapid.IntRange(0, 3).Draw(t, "datagram"), rapid.IntRange(0, modelUnits-1).Draw(t, "from")
			to := min(from+rapid.IntRange(1, 3).Draw(t, "units"), modelUnits)
			if model[n] == nil {
				model[n] = &modelDatagram{since: now}
			}
			outcome, fragments := model[n].add(from, to)
			ip, id := datagrams[n%3], uint32(1+n/3)
			got := add(table, frames.Fragment(ip, id, from*unit, min(to*unit, size)), whole, now)
			if got.Outcome != outcome || got.Fragments != fragments || got.Evicted != 0 || outcome == Complete && !isSame(whole, ip) {
				t.Fatalf("got %+v, want outcome %d of %d parts", got, outcome, fragments)
			}
			outcomes[outcome]++
			if outcome == Complete {
				delete(model, n)
			}
		}
	})
	if len(outcomes) != 4 {
		t.Errorf("only these outcomes were met: %v", outcomes)
	}
}

func TestContradictingFragmentsCountAsOverlaps(t *testing.T) {
	short, long, other := datagramFrom("203.0.113.1", 24).IP(), datagramFrom("203.0.113.1", 48).IP(), datagramFrom("203.0.113.1", 48).IP()
	other[30]++
	for name, fragments := range map[string][2][]byte{
		"other bytes in the same place": {frames.Fragment(long, 1, 8, 16), frames.Fragment(other, 1, 8, 16)},
		"data beyond the end":           {frames.Fragment(short, 1, 16, 24), frames.Fragment(long, 1, 32, 40)},
		"an end before other data":      {frames.Fragment(long, 1, 32, 40), frames.Fragment(short, 1, 16, 24)},
		"two ends":                      {frames.Fragment(short, 1, 16, 24), frames.Fragment(long, 1, 40, 48)},
	} {
		table := newTable(t)
		add(table, fragments[0], nil, 0)
		if got := add(table, fragments[1], nil, 0); got.Outcome != Overlap || got.Fragments != 2 {
			t.Errorf("%s: %+v", name, got)
		}
	}
}

func TestTheLargestDatagram(t *testing.T) {
	table, whole, ip := newTable(t), newWhole(), datagramFrom("203.0.113.1", packet.MaxSize-20).IP()
	for excess, want := range []Outcome{Complete, Invalid} {
		var got Result
		for _, part := range frames.Fragments(append(ip, make([]byte, excess)...), 1, 1480) {
			got = add(table, part, whole, 0)
		}
		if got.Outcome != want || got.Fragments != 45 || want == Complete && (!isSame(whole, ip) || got.Largest != 1500) {
			t.Errorf("%d bytes too many: %+v", excess, got)
		}
	}
}

func TestCongestionInAnyPartMarksTheWhole(t *testing.T) {
	table, whole := newTable(t), newWhole()
	for _, src := range []string{"203.0.113.1", "2001:db8::1"} {
		capable, marked := datagramFrom(src, 32), datagramFrom(src, 32)
		capable.TrafficClass, marked.TrafficClass = 2, 3
		add(table, frames.Fragment(marked.IP(), 1, 16, 32), whole, 0)
		add(table, frames.Fragment(capable.IP(), 1, 0, 16), whole, 0)
		if !isSame(whole, marked.IP()) {
			t.Errorf("got %x", whole.IP())
		}
	}
}

func TestCongestionDropsAWholeThatCannotBeMarked(t *testing.T) {
	table, whole := newTable(t), newWhole()
	for _, src := range []string{"203.0.113.1", "2001:db8::1"} {
		for _, classes := range [][2]uint8{{0, 3}, {3, 0}} {
			first, last := datagramFrom(src, 32), datagramFrom(src, 32)
			first.TrafficClass, last.TrafficClass = classes[0], classes[1]
			add(table, frames.Fragment(first.IP(), 1, 0, 16), whole, 0)
			if got := add(table, frames.Fragment(last.IP(), 1, 16, 32), whole, 0); got.Outcome != Invalid || got.Fragments != 2 {
				t.Errorf("%s, ECN %v: %+v", src, classes, got)
			}
		}
	}
}

func TestTheProtocolTellsDatagramsApartInIPv4Only(t *testing.T) {
	const protocol4, fragmentNext6, noNextHeader = 9, 40, 59
	table, whole := newTable(t), newWhole()
	ip := datagramFrom("2001:db8::1", 32).IP()
	fragments := frames.Fragments(ip, 1, 16)
	fragments[1][fragmentNext6] = noNextHeader
	add(table, fragments[0], whole, 0)
	if got := add(table, fragments[1], whole, 0); got.Outcome != Complete || !isSame(whole, ip) {
		t.Errorf("IPv6: %+v", got)
	}
	ip = datagramFrom("203.0.113.1", 32).IP()
	add(table, frames.Fragment(ip, 1, 0, 16), whole, 0)
	ip[protocol4] = noNextHeader
	if got := add(table, frames.Fragment(ip, 1, 16, 32), whole, 0); got.Outcome != Incomplete {
		t.Errorf("IPv4: %+v", got)
	}
}

func TestAFloodEvictsOnlyItself(t *testing.T) {
	table, whole := newTable(t), newWhole()
	honest, flooded := frames.Fragments(datagramFrom("203.0.113.1", 32).IP(), 1, 16), datagramFrom("203.0.113.66", 32).IP()
	add(table, honest[0], whole, 0)
	const flood = 3 * Capacity
	displaced := 0
	for id := range uint32(flood) {
		displaced += add(table, frames.Fragment(flooded, id, 0, 16), whole, time.Duration(1+id)).Evicted
	}
	if got := add(table, honest[1], whole, time.Second); got.Outcome != Complete {
		t.Errorf("the honest datagram: %+v", got)
	}
	if expired := table.Expire(time.Hour); expired > Capacity || displaced+expired != flood {
		t.Errorf("of %d, %d were displaced and %d expired", flood, displaced, expired)
	}
}

func TestFragmentsOnDifferentWorkersCompleteOnce(t *testing.T) {
	const workers, rounds = 4, 64
	table, ip := newTable(t), datagramFrom("203.0.113.1", workers*64).IP()
	var complete atomic.Int32
	wholes := [workers]*packet.Packet{newWhole(), newWhole(), newWhole(), newWhole()}
	for id := range uint32(rounds) {
		var running sync.WaitGroup
		for worker, part := range frames.Fragments(ip, id, 64) {
			running.Go(func() {
				if got := add(table, part, wholes[worker], 0); got.Outcome == Complete && isSame(wholes[worker], ip) {
					complete.Add(1)
				}
			})
		}
		running.Wait()
	}
	if complete.Load() != rounds {
		t.Errorf("%d of %d were completed", complete.Load(), rounds)
	}
}
