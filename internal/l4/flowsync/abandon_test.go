package flowsync

import (
	"net/netip"
	"slices"
	"testing"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/flowrecord"
)

// endingTable notes the client ports of the flows that are ended.
type endingTable struct {
	table
	reset, dropped []uint16
}

func (t *endingTable) Kill(records []flowrecord.Record) ([]flowrecord.Record, error) {
	for _, r := range records {
		t.reset = append(t.reset, r.Key.SrcPort)
	}
	return records, nil
}

func (t *endingTable) ApplySync(messages []flowrecord.SyncMessage, _ *flowrecord.SyncFailures) error {
	for _, m := range messages {
		t.dropped = append(t.dropped, m.Key.SrcPort)
	}
	return nil
}

func TestAbandonSparesFlowsThatMayStillWork(t *testing.T) {
	lost, other := netip.MustParseAddr("10.0.0.201"), netip.MustParseAddr("10.0.0.202")
	flow := func(port uint16, snat netip.Addr, foreign, replica bool, ack uint32) (r flowrecord.Record) {
		r.Key.SrcPort, r.Reply.Dst, r.State, r.ForeignSNAT, r.Replica = port, packet.AddrFrom(snat), conntrack.Established, foreign, replica
		r.Sides[conntrack.FromClient].Ack = ack
		return r
	}
	for _, event := range []string{"nothing happens", "a reply is acknowledged", "the node comes back"} {
		t.Run(event, func(t *testing.T) {
			flows := &endingTable{}
			for slot, r := range []flowrecord.Record{flow(1, lost, true, false, 0), flow(2, lost, true, true, 0), flow(3, other, true, false, 0), flow(4, lost, false, false, 0)} {
				flows.set(uint32(slot), r)
			}
			confirmLoss := func() bool { return event != "the node comes back" }
			var reset, dropped []uint16
			switch event {
			case "a reply is acknowledged":
				confirmLoss = func() bool { flows.set(0, flow(1, lost, true, false, 100)); return true }
			case "nothing happens":
				reset, dropped = []uint16{1}, []uint16{1, 2}
			}
			_, err := (&Feed{table: flows}).Abandon(t.Context(), []netip.Addr{lost}, confirmLoss)
			if (err == nil) != (reset != nil) || !slices.Equal(flows.reset, reset) || !slices.Equal(flows.dropped, dropped) {
				t.Errorf("%v are reset and %v dropped: %v", flows.reset, flows.dropped, err)
			}
		})
	}
}
