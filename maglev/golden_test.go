package maglev

import (
	"encoding/binary"
	"encoding/hex"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/cespare/xxhash/v2"
)

// The values in this file are the wire format. If a change breaks one, old and
// new balancers in a fleet disagree about flows: mend the change.

func TestPaperTable1(t *testing.T) {
	b1 := func(quota uint32) permutation { return permutation{index: 1, next: 3, skip: 4, quota: quota} }
	b2 := func(quota uint32) permutation { return permutation{index: 2, next: 0, skip: 2, quota: quota} }
	b3 := func(quota uint32) permutation { return permutation{index: 3, next: 3, skip: 1, quota: quota} }

	q := apportion([]uint64{1, 1, 1}, 7)
	got := fill([]permutation{b1(q[0]), b2(q[1]), b3(q[2])}, 7)
	if want := []uint16{2, 1, 2, 1, 3, 3, 1}; !slices.Equal(got, want) {
		t.Errorf("with all three: %v, want %v", got, want)
	}
	q = apportion([]uint64{1, 1}, 7)
	got = fill([]permutation{b1(q[0]), b3(q[1])}, 7)
	if want := []uint16{1, 1, 1, 1, 3, 3, 3}; !slices.Equal(got, want) {
		t.Errorf("without B2: %v, want %v", got, want)
	}
}

func TestHashesAreFrozen(t *testing.T) {
	flow := func(proto uint8, src, dst string) uint64 {
		return FlowHash(proto, netip.MustParseAddrPort(src), netip.MustParseAddrPort(dst))
	}
	source := func(addr string) uint64 { return SourceHash(netip.MustParseAddr(addr)) }
	const client6, service6 = "20010db8000000000000000000000007", "20010db8010000000000000000000001"
	for _, c := range []struct {
		input     string
		got, want uint64
	}{
		{"c6336407 c000020a 9c40 0050 06", flow(6, "198.51.100.7:40000", "192.0.2.10:80"), 0xae014681c7bcc4e3},
		{"c6336407 c000020a 9c40 0035 11", flow(17, "198.51.100.7:40000", "192.0.2.10:53"), 0xe7ef3f5b97f6a18a},
		{client6 + service6 + "9c40 01bb 06", flow(6, "[2001:db8::7]:40000", "[2001:db8:100::1]:443"), 0x67e2bb414ec4aa38},
		{"c6336407", source("198.51.100.7"), 0xce0a79bd1f29d342},
		{client6, source("2001:db8::7"), 0x77b20ee2299658c6},
		{client6, source("2001:db8::7%eth0"), 0x77b20ee2299658c6},
		{"00000000000000000000ffffc6336407", source("::ffff:198.51.100.7"), 0x4956dd8dd69543e5},
	} {
		input, err := hex.DecodeString(strings.ReplaceAll(c.input, " ", ""))
		if err != nil {
			t.Fatal(err)
		}
		if documented := xxhash.Sum64(input); c.got != c.want || documented != c.want {
			t.Errorf("%s: got %#x, documented %#x, frozen %#x", c.input, c.got, documented, c.want)
		}
	}
}

func TestMappingIsFrozen(t *testing.T) {
	for _, c := range []struct {
		name     string
		backends []Backend
		want     uint64
	}{
		{"equal", pool(3), 0x69045e750e03c2f0},
		{"weighted", []Backend{{"a", 1}, {"b", 2}, {"c", 0}, {"d", 7}}, 0x34f4dd5858825bed},
		{"lopsided", []Backend{{"a", 6553500}, {"b", 1}, {"c", 150}, {"d", 99}}, 0x1260c9bfb68d5f4a},
		{"second size", pool(1000), 0x755da6c5810dc0d9},
	} {
		table := mustNew(t, c.backends, SizeFor(len(c.backends)))
		var answers []byte
		for i := range uint64(1 << 20) {
			answers = binary.BigEndian.AppendUint16(answers, uint16(table.Lookup(i<<44)))
		}
		if got := xxhash.Sum64(answers); got != c.want {
			t.Errorf("%s: digest %#x, frozen %#x", c.name, got, c.want)
		}
	}
}

func TestSizesAreFrozen(t *testing.T) {
	for backends, want := range map[int]int{
		0: 65537, 655: 65537, 656: 262147, 2621: 262147, 2622: 1048583,
		10485: 1048583, 10486: 6553621, MaxBackends: 6553621,
	} {
		if got := SizeFor(backends); got != want || got <= 100*backends || !isPrime(got) {
			t.Errorf("SizeFor(%d) = %d, want %d: a prime above 100 a backend", backends, got, want)
		}
	}
}

func isPrime(n int) bool {
	for d := 2; d*d <= n; d++ {
		if n%d == 0 {
			return false
		}
	}
	return n > 1
}
