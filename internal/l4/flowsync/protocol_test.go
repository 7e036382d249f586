package flowsync

import (
	"bytes"
	"encoding/hex"
	"errors"
	"hash/crc32"
	"net/netip"
	"slices"
	"testing"
	"time"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/wire/flowstate"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/flowrecord"
)

func flowOf(port uint16) flowrecord.Record {
	at := netip.MustParseAddrPort
	r := flowrecord.Record{BackendPort: 8080, Mode: 1}
	r.Key = packet.NewTuple(packet.TCP, netip.AddrPortFrom(netip.MustParseAddr("203.0.113.5"), port), at("192.0.2.10:80"))
	r.Reply = packet.NewTuple(packet.TCP, at("10.0.0.11:8080"), at("10.0.0.200:2000"))
	r.BackendAddr, r.Translated, r.State, r.Remaining = r.Reply.Src, true, conntrack.Established, time.Minute
	return r
}

func sample() []flowrecord.SyncMessage {
	r := flowOf(4000)
	r.Sides, r.Edits = [2]flowstate.Side{{Next: 1, Ack: 2}, {Next: 3, Ack: 4, FIN: true}}, flowstate.Edits{SeqOffset: 5, Flags: 1}
	return []flowrecord.SyncMessage{{Record: r, Op: flowrecord.SyncNew}, endMessage(flowrecord.SyncClose, r.Key)}
}

func read(data []byte) (uint8, []flowrecord.SyncMessage, error) {
	return (&frameReader{from: bytes.NewReader(data)}).next()
}

// Nodes of different releases talk to each other. Another format needs another protocol name.
func TestWireFormatIsUnchanged(t *testing.T) {
	const want = "01000001" + "01011f90" +
		"00000000000000000000ffffcb007105" + "00000000000000000000ffffc000020a" + "00000000000000000000ffff0a00000b" + "00000000000000000000ffff0a0000c8" +
		"0fa000501f9007d0" + "06040500" + "0000000000000000" + "0000ea60" + "00000001000000020000000300000004" +
		"00000000" + "00000005" + "010000000000000000000000" + "7ab27025"
	if got := hex.EncodeToString(appendFrame(nil, frameMessages, sample()[:1])); got != want || protocol != "fwd-flows/1" {
		t.Errorf("%s encodes a flow as %s", protocol, got)
	}
}

func TestMessagesArriveWithoutLocalIDs(t *testing.T) {
	sent := sample()
	sent[0].Service, sent[0].Backend, sent[0].Slot = 7, 8, 9
	if _, got, err := read(appendFrame(nil, frameMessages, sent)); err != nil || !slices.Equal(got, sample()) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestMalformedFramesAreRefused(t *testing.T) {
	changed := func(change func(*flowrecord.SyncMessage)) []byte {
		messages := sample()
		change(&messages[0])
		return appendFrame(nil, frameMessages, messages)
	}
	flipped := appendFrame(nil, frameMessages, sample())
	flipped[20] ^= 1
	for name, data := range map[string][]byte{
		"kind":       {9, 0, 0, 0},
		"size":       {frameMessages, 0, 0xff, 0xff},
		"damage":     flipped,
		"op":         changed(func(m *flowrecord.SyncMessage) { m.Op = 6 }),
		"half-open":  changed(func(m *flowrecord.SyncMessage) { m.State = conntrack.SynSent }),
		"empty":      changed(func(m *flowrecord.SyncMessage) { m.State = 0 }),
		"no backend": changed(func(m *flowrecord.SyncMessage) { m.BackendAddr = packet.Addr4(0) }),
	} {
		if _, _, err := read(data); !errors.Is(err, errMalformed) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func FuzzFrames(f *testing.F) {
	f.Add(appendFrame(nil, frameMessages, sample()))
	f.Add(appendFrame(nil, frameBulkDone, nil))
	f.Fuzz(func(t *testing.T, data []byte) {
		resealed := bytes.Clone(data) // or the checksum would stop nearly every input
		for at := headerSize; at+messageSize <= len(data); at += messageSize {
			reseal(resealed[at+4 : at+messageSize])
		}
		for _, input := range [][]byte{data, resealed} {
			kind, messages, err := read(input)
			if err != nil {
				continue
			}
			if _, again, err := read(appendFrame(nil, kind, messages)); err != nil || !slices.Equal(again, messages) {
				t.Fatalf("%+v came back as %+v, %v", messages, again, err)
			}
		}
	})
}

func reseal(record []byte) {
	sum := len(record) - 4
	be.PutUint32(record[sum:], crc32.Checksum(record[:sum], crc32.MakeTable(crc32.Castagnoli)))
}
