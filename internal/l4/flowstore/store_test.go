package flowstore

import (
	"bytes"
	"encoding/json"
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/lab/simulate"
	"example.com/fwd/internal/wire/flowstate"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/flowrecord"
)

const sampleMAC = "02:00:00:00:00:01"

func tuple(proto uint8, src, dst string) packet.Tuple {
	return packet.NewTuple(proto, netip.MustParseAddrPort(src), netip.MustParseAddrPort(dst))
}

// sampleFlows is what testdata/v1/flows holds. That folder never changes.
var sampleFlows = []flowrecord.Record{
	{BackendAddr: packet.AddrFrom(netip.MustParseAddr("10.1.0.11")), Saved: flowstate.Saved{
		Key: tuple(packet.TCP, "203.0.113.5:4000", "198.51.100.10:80"), Reply: tuple(packet.TCP, "10.1.0.11:8080", "10.1.0.200:1234"),
		Service: 3, Backend: 5, State: conntrack.HalfClosed, Translated: true, Remaining: time.Minute,
		Sides: [2]flowstate.Side{{Next: 1, Ack: 2, FIN: true}, {Next: 3, Ack: 4}},
		Edits: flowstate.Edits{ProxyHeaderEnd: 5, ProxyHeaderPending: true, Flags: 1, WindowScales: 7, TSOffset: 8, SeqOffset: 9},
	}},
	{BackendAddr: packet.AddrFrom(netip.MustParseAddr("10.1.0.11")), Saved: flowstate.Saved{
		Key:     tuple(packet.UDP, "[2001:db8:c::5]:4000", "[2001:db8:100::10]:53"),
		Service: 1, Backend: 0, State: conntrack.Confirmed, Remaining: 30 * time.Second,
	}},
}

// sample returns a copy of the stored sample, changed by edit.
func sample(t *testing.T, edit func(flows, catalog []byte) ([]byte, []byte)) Store {
	flows, _ := os.ReadFile("testdata/v1/flows")
	catalog, _ := os.ReadFile("testdata/v1/catalog.json")
	flows, catalog = edit(flows, catalog)
	s := Persistent(t.TempDir())
	if err := errors.Join(os.WriteFile(s.flows, flows, 0o600), os.WriteFile(s.catalog, catalog, 0o600)); err != nil {
		t.Fatal(err)
	}
	return s
}

func asIs(flows, catalog []byte) ([]byte, []byte) { return flows, catalog }

func TestFormatV1IsUnchanged(t *testing.T) {
	stored, err := os.ReadFile("testdata/v1/flows")
	if written := Append(fileHeader(len(sampleFlows)), sampleFlows); err != nil || !bytes.Equal(written, stored) {
		t.Fatalf("%v; now written as %x", err, written)
	}
	if read, damaged := Decode(nil, stored[RecordSize:]); damaged != 0 || !reflect.DeepEqual(read, sampleFlows) {
		t.Errorf("read %+v", read)
	}
	reader, err := sample(t, asIs).Open([]string{sampleMAC})
	if err != nil {
		t.Fatal(err)
	}
	defer reader.Close()
	catalog, _ := os.ReadFile("testdata/v1/catalog.json")
	if again, _ := json.MarshalIndent(reader.Catalog, "", " "); !bytes.Equal(again, bytes.TrimSpace(catalog)) {
		t.Errorf("the catalog is now written as\n%s", again)
	}
}

func TestTheSampleIsRestoredUnderAnotherBackendList(t *testing.T) {
	reader, err := sample(t, asIs).Open([]string{sampleMAC})
	if err != nil {
		t.Fatal(err)
	}
	defer reader.Close()
	b, err := simulate.New(simulate.Options{Pools: reader.Pools, Services: reader.Services, Config: `
dataplane: {interfaces: [front, back], max_flows: 16, snat: [10.1.0.201]}
pools: {web: {backends: ["10.1.0.12:8080"]}}
services: {web: {listen: "198.51.100.10:80", mode: fullnat, pool: web}}`})
	if err != nil {
		t.Fatal(err)
	}
	defer b.Close()
	var count flowrecord.RestoreStats
	b.Worker(0).Restore(append(sampleFlows, sampleFlows[0]), &count)
	if count != (flowrecord.RestoreStats{Flows: 2, Skipped: 1}) || b.Lasting() != 2 {
		t.Errorf("restored %+v", count)
	}
}

func TestAnUnusableStoreIsSetAside(t *testing.T) {
	type edit = func(flows, catalog []byte) ([]byte, []byte)
	for _, c := range []struct {
		want string
		edit edit
		age  time.Duration
	}{
		{"truncated", func(_, c []byte) ([]byte, []byte) { return nil, c }, 0},
		{"truncated", func(f, c []byte) ([]byte, []byte) { return f[:2*RecordSize], c }, 0},
		{"not a file of fwd's", func(_, c []byte) ([]byte, []byte) { return c, c }, 0},
		{"header is damaged", func(f, c []byte) ([]byte, []byte) { f[20]++; return f, c }, 0},
		{"catalog is unreadable", func(f, c []byte) ([]byte, []byte) { return f, c[:100] }, 0},
		{"another machine", func(f, c []byte) ([]byte, []byte) { return f, bytes.Replace(c, []byte("02:00"), []byte("06:00"), 1) }, 0},
		{"stale", asIs, time.Hour},
	} {
		s := sample(t, c.edit)
		if err := os.Chtimes(s.flows, time.Time{}, time.Now().Add(-c.age)); err != nil {
			t.Fatal(err)
		}
		if _, err := s.Open([]string{sampleMAC}); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
		aside, _ := filepath.Glob(filepath.Join(filepath.Dir(s.flows), "*"+unusableSuffix))
		if reader, err := s.Open([]string{sampleMAC}); reader != nil || err != nil || len(aside) != 2 {
			t.Errorf("%s: the next start finds %v, %v, and %v are aside", c.want, reader, err, aside)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(Append(nil, sampleFlows[:1]))
	f.Add(Append(nil, sampleFlows[1:]))
	f.Fuzz(func(t *testing.T, data []byte) {
		var b encoded
		copy(b[:], data)
		putCRC(&b)
		records, _ := Decode(nil, b[:])
		if again, damaged := Decode(nil, Append(nil, records)); damaged != 0 || !reflect.DeepEqual(again, records) {
			t.Errorf("%+v came back as %+v", records, again)
		}
		b[len(data)%RecordSize] ^= 1
		if records, _ := Decode(nil, b[:]); len(records) != 0 {
			t.Error("a flipped bit went unnoticed")
		}
	})
}
