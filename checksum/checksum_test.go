package checksum_test

import (
	"bytes"
	"encoding/binary"
	"testing"

	"pgregory.net/rapid"

	"example.com/fwd/checksum"
	_ "example.com/fwd/internal/lab/fixedseed"
)

// reference is RFC 1071 one word at a time.
func reference(data []byte) uint16 {
	var sum uint32
	for i, b := range data {
		if i%2 == 0 {
			sum += uint32(b) << 8
		} else {
			sum += uint32(b)
		}
		sum = sum&0xffff + sum>>16
	}
	return ^uint16(sum)
}

// carryProne favours the bytes that make carries and the two zeros appear.
var carryProne = rapid.OneOf(rapid.Just(byte(0xff)), rapid.Just(byte(0)), rapid.Byte())

func TestRFC1624Example(t *testing.T) {
	if got := checksum.Update(0xDD2F, checksum.Sum(0).Replace(0x5555, 0x3285)); got != 0 {
		t.Fatalf("got %#04x, want 0x0000", got)
	}
}

func TestOfEqualsReference(t *testing.T) {
	for n := range 300 {
		ones := bytes.Repeat([]byte{0xff}, n)
		if got, want := checksum.Of(ones), reference(ones); got != want {
			t.Fatalf("%d bytes of 0xff: got %#04x, want %#04x", n, got, want)
		}
	}
	rapid.Check(t, func(t *rapid.T) {
		data := rapid.SliceOfN(carryProne, rapid.IntRange(0, 200).Draw(t, "least"), 2000).Draw(t, "data")
		cut := rapid.IntRange(0, len(data)/2).Draw(t, "cut") * 2
		pieces := ^checksum.Sum(0).AddBytes(data[:cut]).AddBytes(data[cut:]).Fold()
		if got, want := checksum.Of(data), reference(data); got != want || pieces != want {
			t.Fatalf("whole %#04x, in pieces %#04x, want %#04x", got, pieces, want)
		}
	})
}

func TestIncrementalEqualsFull(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		// As in any real header, one word is never zero.
		data := append([]byte{0x45, 0}, rapid.SliceOfN(carryProne, 8, 100).Draw(t, "data")...)
		check := checksum.Of(data)
		var changes checksum.Sum
		for range rapid.IntRange(1, 6).Draw(t, "edits") {
			field := data[2*rapid.IntRange(1, (len(data)-8)/2).Draw(t, "word"):]
			before := binary.BigEndian.Uint64(field)
			copy(field, rapid.SliceOfN(carryProne, 1, 8).Draw(t, "bytes"))
			changes = changes.Replace(before, binary.BigEndian.Uint64(field))
		}
		if got, want := checksum.Update(check, changes), reference(data); got != want {
			t.Fatalf("got %#04x, want %#04x", got, want)
		}
	})
}
