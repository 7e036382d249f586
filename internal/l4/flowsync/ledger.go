package flowsync

import (
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/flowrecord"
)

type role uint8

const (
	vacant role = iota
	copied
	owned
	// prefaced is owned while the backend has yet to acknowledge the PROXY
	// header. Peers must hear when it has.
	prefaced
)

// entry is what was last seen in one slot of the table. It keeps the key, which
// the slot has lost by the time that its flow is missed.
type entry struct {
	key  packet.Tuple
	role role
}

func (e *entry) owns(key *packet.Tuple) bool { return e.role >= owned && e.key == *key }

func roleOf(r *flowrecord.Record) role {
	switch {
	case !r.State.Lasting():
		return vacant
	case r.Replica:
		return copied
	case r.Edits.ProxyHeaderPending:
		return prefaced
	}
	return owned
}

// follow appends what peers must be told now that the slot holds r. Of a copy
// they are told nothing, so no notice comes back to its sender.
func (e *entry) follow(notices []flowrecord.SyncMessage, r *flowrecord.Record) []flowrecord.SyncMessage {
	was, is := *e, roleOf(r)
	*e = entry{r.Key, is}
	same := was.role != vacant && r.State != 0 && was.key == r.Key
	switch {
	case same && !r.State.Open():
		return append(notices, ending(flowrecord.Closed, was.key))
	case was.role >= owned && (!same || is == vacant):
		notices = append(notices, ending(flowrecord.Dropped, was.key))
	}
	switch {
	case is < owned || same && is == prefaced && was.role == prefaced:
		return notices
	case same && was.role >= owned || r.ForeignSNAT:
		// The replies of a borrowed flow still pass the node with its SNAT
		// address, so the two carry it together.
		return append(notices, flowrecord.SyncMessage{Record: *r, Op: flowrecord.Renewed})
	}
	return append(notices, flowrecord.SyncMessage{Record: *r, Op: flowrecord.Claimed})
}
