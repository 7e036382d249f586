package dataplane_test

import (
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"

	"example.com/fwd/internal/lab/simulate"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/maglev"
)

// The batches mix new flows, known ones and repeats, in a table that overflows.
func TestEachPacketOfABatchGoesWhereItsOwnHashLeads(t *testing.T) {
	each(t, setups("dsr", "nat", "fullnat"), func(t *testing.T, s setup) {
		r, random := s.start(t), rand.New(rand.NewPCG(1, 1))
		if err := r.Reload(strings.Replace(s.config(), `"], table_size`, `", "`+s.spare.String()+`"], table_size`, 1)); err != nil {
			t.Fatal(err)
		}
		service := netip.AddrPortFrom(s.vip, 80)
		picker := r.Snapshot.Addresses.Listener(new(packet.NewTuple(packet.UDP, service, service))).Picker
		for range 100 {
			var batch [][]byte
			var want [][6]byte
			for range 1 + random.IntN(40) {
				f := r.flow(packet.UDP, 4000+uint16(random.IntN(300)))
				id, _ := picker.PickStateless(balance.Request{FlowHash: maglev.FlowHash(packet.UDP, f.from, service)})
				batch, want = append(batch, f.request(0, "").IP()), append(want, simulate.NeighbourMAC(r.Snapshot.Backends[id].Addr.IP()))
			}
			sent := r.feed(front, batch...)
			if len(sent) != len(batch) {
				t.Fatalf("%d of %d packets left; drops: %v", len(sent), len(batch), r.counted())
			}
			for i := range sent {
				if got := [6]byte(sent[i].Bytes); got != want[i] {
					t.Fatalf("packet %d of %d went to %x and not %x", i, len(batch), got, want[i])
				}
			}
		}
	})
}
