package flowsync

import (
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/flowrecord"
)

type role uint8

const (
	roleNone role = iota
	roleReplica
	roleOwned
	// roleProxyPending is owned while the backend has yet to acknowledge the PROXY
	// header. Peers must hear when it has.
	roleProxyPending
)

// cacheEntry is what was last seen in one slot of the table. It keeps the key, which
// the slot has lost by the time that its flow is missed.
type cacheEntry struct {
	key  packet.Tuple
	role role
}

func (e *cacheEntry) owns(key *packet.Tuple) bool { return e.role >= roleOwned && e.key == *key }

func roleOf(r *flowrecord.Record) role {
	switch {
	case !r.State.Lasting():
		return roleNone
	case r.Replica:
		return roleReplica
	case r.Edits.ProxyHeaderPending:
		return roleProxyPending
	}
	return roleOwned
}

// update appends what peers must be told now that the slot holds r. Of a copy
// they are told nothing, so no notice comes back to its sender.
func (e *cacheEntry) update(messages []flowrecord.SyncMessage, r *flowrecord.Record) []flowrecord.SyncMessage {
	was, is := *e, roleOf(r)
	*e = cacheEntry{r.Key, is}
	same := was.role != roleNone && r.State != 0 && was.key == r.Key
	switch {
	case same && !r.State.Open():
		return append(messages, endMessage(flowrecord.Closed, was.key))
	case was.role >= roleOwned && (!same || is == roleNone):
		messages = append(messages, endMessage(flowrecord.Dropped, was.key))
	}
	switch {
	case is < roleOwned || same && is == roleProxyPending && was.role == roleProxyPending:
		return messages
	case same && was.role >= roleOwned || r.ForeignSNAT:
		// The replies of a borrowed flow still pass the node with its SNAT
		// address, so the two carry it together.
		return append(messages, flowrecord.SyncMessage{Record: *r, Op: flowrecord.Renewed})
	}
	return append(messages, flowrecord.SyncMessage{Record: *r, Op: flowrecord.Claimed})
}
