package dataplane

import (
	"example.com/fwd/conntrack"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
)

// In dsr and the tunnels a packet without a flow goes by its hash. A connection that began
// elsewhere has its flow as its sole record, so that flow is spared from eviction, also before
// it is established. When too many are, new connections go by their hash instead.

// goesByHash reports whether a listener's policy always chooses as the hash does.
func goesByHash(l *snapshot.Listener) bool { return l.Picker.Stateless() && !l.Picker.UsesLoad() }

// hasSoleRecords reports whether a listener's connections may begin where their packets would not go without a flow.
func hasSoleRecords(l *snapshot.Listener) bool {
	return l.History != nil || l.Replaces != nil || l.Picker.Len() > 1 && !goesByHash(l)
}

func markSoleRecord(flow *conntrack.Flow, l *snapshot.Listener) {
	if !flow.Translated() && flow.Protocol() == packet.TCP && hasSoleRecords(l) {
		*flow.Notes() |= soleRecord
	}
}

// hasRoomToSpare reports whether one more flow can be kept from eviction, and still leave
// other services their share.
func (t *tracker) hasRoomToSpare() bool {
	return t.sparedFlows() < (t.occupancy.capacity-t.lastingFlows())/2
}

func (t *tracker) sparedFlows() int32 { return t.occupancy.spared.Load() + t.counters.delta.spared }

// limitSparing is for a sole record whose client has sent a FIN. Most such connections are over,
// so they may not take the room of those that begin.
func (t *tracker) limitSparing(flow *conntrack.Flow) {
	if hasFlag(flow, soleRecord) && t.sparedFlows() > (t.occupancy.capacity-t.lastingFlows())/4 {
		*flow.Notes() &^= soleRecord
		t.counters.delta.spared--
	}
}
