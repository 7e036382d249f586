package trace

import (
	"bytes"
	"testing"
	"time"
)

// addEntry adds an entry whose packets are all filled with its number.
func addEntry(l *Lane, number, packets int, drop uint8) {
	for range packets {
		l.Add(&Packet{Size: 9, Bytes: bytes.Repeat([]byte{byte(number)}, 9)})
	}
	l.End(Outcome{At: time.Duration(number), Drop: drop})
}

func TestEveryEntryArrivesWholeOrIsCounted(t *testing.T) {
	const total = 20_000
	tap := NewTap(Options{SnapLength: 4}, 1)
	for number := range maxSlots { // more than fits
		addEntry(tap.Lanes[0], number, 1+number%3, 0)
	}
	go func() {
		for number := maxSlots; number < total; number++ {
			addEntry(tap.Lanes[0], number, 1+number%3, 0)
		}
	}()
	var seen, lost uint64
	for latest := time.Duration(-1); seen+lost < total; {
		var entries []Entry
		entries, lost = tap.Take()
		for _, p := range entries {
			for _, packet := range p.Packets {
				if p.At <= latest || len(p.Packets) != 1+int(p.At)%3 || packet.Size != 9 || !bytes.Equal(packet.Bytes, bytes.Repeat([]byte{byte(p.At)}, 4)) {
					t.Fatalf("after %d came %+v", latest, p)
				}
			}
			latest = p.At
			seen++
		}
	}
	if lost == 0 || seen+lost != total {
		t.Errorf("%d seen and %d lost, of %d", seen, lost, total)
	}
}

func TestOnlyWhatIsWantedTakesRoomOrCountsAsLost(t *testing.T) {
	tap := NewTap(Options{DropsOnly: true}, 2)
	for number := range 2 * maxSlots {
		addEntry(tap.Lanes[0], number, 2, 0)
	}
	addEntry(tap.Lanes[0], 8, 1, 5)
	addEntry(tap.Lanes[1], 7, 1, 6)
	if entries, lost := tap.Take(); len(entries) != 2 || lost != 0 || entries[0].Worker != 1 || entries[1].Drop != 5 {
		t.Errorf("got %+v, and %d lost", entries, lost)
	}
}

func TestWhichFlowsLeaveTheCache(t *testing.T) {
	for text, want := range map[string]bool{"": true, "port 80": true, "not syn": true, "port 81": false, "syn or rst": false} {
		filter, _ := ParseFilter(text)
		all, drops := Lane{Options: Options{Filter: filter}}, Lane{Options: Options{Filter: filter, DropsOnly: true}}
		if all.MatchesFlow(&samples[0].Tuple) != want || drops.MatchesFlow(&samples[0].Tuple) {
			t.Errorf("%q: want %v, and false for drops alone", text, want)
		}
	}
}
