package flowsync

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"slices"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/flowrecord"
)

var errRepliesPass = errors.New("replies may still pass the SNAT address")

// Abandon ends the flows that use a lost node's SNAT addresses, and counts them. It first watches
// them while confirmLoss runs, and does nothing if that fails, or if a client acknowledges a reply.
//
// The flows that this node carries are reset. Replicas are only dropped, so that the next packet
// that comes here is answered with a reset: their connections may yet be resumed elsewhere.
func (f *Feed) Abandon(ctx context.Context, snat []netip.Addr, confirmLoss func() bool) (ended int, err error) {
	walk := func(visit func([]flowrecord.Record) error) error {
		return f.table.Walk(func(records []flowrecord.Record) error {
			if err := ctx.Err(); err != nil {
				return err
			}
			return visit(slices.DeleteFunc(records, func(r flowrecord.Record) bool { return !r.ForeignSNAT || !slices.Contains(snat, r.Reply.Dst.IP()) }))
		})
	}
	acked := map[packet.Tuple]uint32{}
	compareAcks := func(records []flowrecord.Record) error {
		for _, r := range slices.DeleteFunc(records, func(r flowrecord.Record) bool { return r.Replica }) {
			ack := r.Sides[conntrack.FromClient].Ack
			if before, seen := acked[r.Key]; seen && ack != before {
				return errRepliesPass
			}
			acked[r.Key] = ack
		}
		return nil
	}
	err = walk(compareAcks)
	if lost := confirmLoss(); !lost {
		return 0, errRepliesPass
	}
	if err = cmp.Or(err, walk(compareAcks)); err != nil {
		return 0, err
	}
	err = walk(func(records []flowrecord.Record) error {
		var ends []flowrecord.SyncMessage
		for _, r := range records {
			ends = append(ends, endMessage(flowrecord.SyncClose, r.Key))
		}
		ended += len(records)
		if _, err := f.table.Kill(slices.DeleteFunc(records, func(r flowrecord.Record) bool { return r.Replica })); err != nil {
			return err
		}
		return f.table.ApplySync(ends, new(flowrecord.SyncFailures))
	})
	return ended, err
}
