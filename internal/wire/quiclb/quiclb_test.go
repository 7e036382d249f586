package quiclb

import (
	"bytes"
	"encoding/hex"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/quic-go/quic-go"
)

var _ quic.ConnectionIDGenerator = (*Generator)(nil)

const draftKey = "8f95f09245765f80256934e50c66207f"

type vector struct {
	name, key          string
	config             uint8
	server, nonce, cid string
}

// From draft-ietf-quic-load-balancers-21, which misprints config 3's first octet as 12.
var vectors = []vector{
	{"plain", "", 0, "c4605e", "4504cc4f", "07c4605e4504cc4f"},
	{"three passes", draftKey, 0, "ed793a", "ee080dbf", "0720b1d07b359d3c"},
	{"four passes", draftKey, 1, "ed793a51d49b8f5fab65", "ee080dbf48", "2fcc381bc74cb4fbad2823a3d1f8fed2"},
	{"single pass", draftKey, 2, "ed793a51d49b8f5f", "ee080dbf48c0d1e5", "504dd2d05a7b0de9b2b9907afb5ecf8cc3"},
	{"even halves", draftKey, 3, "ed793a51d49b8f5fab", "ee080dbf48c0d1e55d", "725779c9cc86beb3a3a4a3ca96fce4bfe0cdbc"},
	{"worked example", "fdf726a9893ec05c0632d3956680baf0", 0, "31441a", "9c69c275", "0767947d29be054a"},
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func unhex(text string) []byte { return must(hex.DecodeString(text)) }

func (v vector) settings() Config {
	return Config{ID: v.config, ServerIDLength: len(v.server) / 2, NonceLength: len(v.nonce) / 2, Key: unhex(v.key)}
}

func (v vector) generator() *Generator {
	return must(NewGenerator(v.settings(), must(NewServerID(unhex(v.server)))))
}

func rotatingDecoder() *Decoder {
	return must(NewDecoder(vectors[1].settings(), vectors[2].settings(), vectors[3].settings(), vectors[4].settings()))
}

func TestPublishedVectors(t *testing.T) {
	s := new(Scratch)
	for _, v := range vectors {
		if got := hex.EncodeToString(v.generator().encode(unhex(v.nonce))); got != v.cid {
			t.Errorf("%s: encoded %s, want %s", v.name, got, v.cid)
		}
		d, cid := must(NewDecoder(v.settings())), unhex(v.cid)
		if got, _ := d.Decode(cid, s); got.String() != v.server {
			t.Errorf("%s: decoded %s, want %s", v.name, got, v.server)
		}
		if _, ok := d.Decode(cid[:len(cid)-1], s); ok {
			t.Errorf("%s: decoded an ID that is cut short", v.name)
		}
		if n := testing.AllocsPerRun(10, func() { d.Decode(cid, s) }); n != 0 {
			t.Errorf("%s: decoding allocates %v times", v.name, n)
		}
	}
}

func TestFirstOctetChoosesTheConfig(t *testing.T) {
	d, s := rotatingDecoder(), new(Scratch)
	for _, v := range vectors[1:5] {
		cid := unhex(v.cid + "0102")
		cid[0] ^= 0x1f // servers need not encode the length
		if got, _ := d.Decode(cid, s); got.String() != v.server {
			t.Errorf("%s: decoded %s, want %s", v.name, got, v.server)
		}
		cid[0] |= 4 << configShift
		if _, ok := d.Decode(cid, s); ok {
			t.Errorf("decoded %x, whose config is unknown", cid)
		}
	}
}

func TestEveryLengthRoundTrips(t *testing.T) {
	random, s := rand.NewChaCha8([32]byte{}), new(Scratch)
	for length := 1; length <= MaxServerIDLength; length++ {
		for nonce := MinNonceLength; length+nonce <= MaxBlockLength; nonce++ {
			for _, key := range []string{"", draftKey} {
				c, octets := Config{ID: MaxConfigID, ServerIDLength: length, NonceLength: nonce, Key: unhex(key)}, make([]byte, length)
				must(random.Read(octets))
				server := must(NewServerID(octets))
				g, d := must(NewGenerator(c, server)), must(NewDecoder(c))
				var last quic.ConnectionID
				for range 20 {
					cid := must(g.GenerateConnectionID())
					if got, _ := d.Decode(cid.Bytes(), s); got != server || cid == last || cid.Len() != g.ConnectionIDLen() {
						t.Fatalf("%+v: %s, after %s, decodes to %s, want %s", c, cid, last, got, server)
					}
					last = cid
				}
			}
		}
	}
}

func TestNoncesAreNotReused(t *testing.T) {
	g := vectors[1].generator()
	g.nonce, g.noncesLeft = unhex("ee080cff"), 0xc0
	var last quic.ConnectionID
	for range 0xc0 {
		last = must(g.GenerateConnectionID())
	}
	if _, err := g.GenerateConnectionID(); last.String() != vectors[1].cid || !errors.Is(err, errExhausted) {
		t.Errorf("the last ID is %s, and then comes error %v", last, err)
	}
}

func TestBadConfigsAreRefused(t *testing.T) {
	good := vectors[0].settings()
	for _, configs := range [][]Config{
		{{ID: 7, ServerIDLength: 1, NonceLength: 4}},
		{{ServerIDLength: 0, NonceLength: 4}},
		{{ServerIDLength: 1, NonceLength: 3}},
		{{ServerIDLength: 10, NonceLength: 10}},
		{{ServerIDLength: 1, NonceLength: 4, Key: make([]byte, 32)}},
		{good, good},
	} {
		if _, err := NewDecoder(configs...); err == nil {
			t.Errorf("accepted %+v", configs)
		}
	}
	if _, err := NewGenerator(good, must(NewServerID([]byte{1}))); err == nil {
		t.Error("accepted a server ID of another length")
	}
}

func TestDestination(t *testing.T) {
	for _, c := range []struct {
		datagram, cid string
		mayOpen       bool
	}{
		{"", "", false},
		{"40aabbcc", "aabbcc", false},
		{"00aabbcc", "aabbcc", false}, // the fixed bit may be greased
		{"c00000000102aabbcc", "aabb", true},
		{"d00000000102aabbcc", "aabb", true},
		{"e00000000102aabbcc", "aabb", false},
		{"e06b3343cf02aabbcc", "aabb", true},
		{"f06b3343cf02aabbcc", "aabb", false},
		{"e01a2a3a4a02aabb", "aabb", true},
		{"e00000000103aabb", "", true},
		{"e000000001", "", true},
	} {
		if cid, mayOpen := DestinationID(unhex(c.datagram)); hex.EncodeToString(cid) != c.cid || mayOpen != c.mayOpen {
			t.Errorf("%s: got %x and %v, want %s and %v", c.datagram, cid, mayOpen, c.cid, c.mayOpen)
		}
	}
}

func TestDirectory(t *testing.T) {
	id := func(text string) ServerID { return must(NewServerID(unhex(text))) }
	d := Directory(nil).Add(id("02"), 7).Add(id("0200"), 1).Add(id("01"), 2).Add(id("02"), 3)
	for text, want := range map[string][]uint32{"02": {7, 3}, "0200": {1}, "01": {2}, "00": nil, "ff": nil} {
		if got := d[id(text)]; !slices.Equal(got, want) {
			t.Errorf("%s: found %v, want %v", text, got, want)
		}
	}
}

// FuzzDecode holds that decoding changes no datagram, and does not depend on
// what the scratch held before.
func FuzzDecode(f *testing.F) {
	for _, v := range vectors {
		f.Add(unhex("40" + v.cid))
		f.Add(slices.Concat(unhex("c000000001"), []byte{byte(len(v.cid) / 2)}, unhex(v.cid)))
	}
	d, used := rotatingDecoder(), new(Scratch)
	f.Fuzz(func(t *testing.T, datagram []byte) {
		before := bytes.Clone(datagram)
		cid, _ := DestinationID(datagram)
		got, ok := d.Decode(cid, used)
		want, _ := d.Decode(cid, new(Scratch))
		if got != want || ok != (got.Len() > 0) || !bytes.Equal(datagram, before) {
			t.Fatalf("%x became %x, and gave %s (%v) and %s", before, datagram, got, ok, want)
		}
	})
}

func BenchmarkDecode(b *testing.B) {
	for _, v := range vectors[:4] {
		b.Run(v.name, func(b *testing.B) {
			d, cid, s := must(NewDecoder(v.settings())), unhex(v.cid), new(Scratch)
			for b.Loop() {
				d.Decode(cid, s)
			}
		})
	}
}
