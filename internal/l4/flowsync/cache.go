package flowsync

import (
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/flowrecord"
)

// role is what this node is to the flow in a slot. Roles from roleOwned up are announced to peers.
type role uint8

const (
	roleNone role = iota // the slot has no lasting flow
	roleReplica
	roleOwned
	// roleProxyPending is roleOwned until the backend acknowledges the PROXY header. Peers need an
	// update when it does.
	roleProxyPending
)

// cacheEntry is what the feed last saw in one slot of the table, like conntrackd's internal cache.
// It keeps the key because the slot no longer has it when the feed finds that the flow has ended.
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

// update stores the slot's new content r, and appends the messages that tell peers of the change.
// A replica is never announced, so no message returns to its sender.
func (e *cacheEntry) update(messages []flowrecord.SyncMessage, r *flowrecord.Record) []flowrecord.SyncMessage {
	was, next := *e, roleOf(r)
	*e = cacheEntry{r.Key, next}
	same := was.role != roleNone && r.State != 0 && was.key == r.Key
	switch {
	case !r.State.Open() && (same || r.EndIsFinal && was.role == roleNone): // a replica may come, be adopted and close in one round
		return append(messages, endMessage(flowrecord.SyncClose, r.Key))
	case r.EndIsFinal && was.role != roleNone && r.State == 0:
		return append(messages, endMessage(flowrecord.SyncClose, was.key))
	case was.role >= roleOwned && (!same || next == roleNone):
		messages = append(messages, endMessage(flowrecord.SyncDelete, was.key))
	}
	switch {
	case next < roleOwned || same && next == roleProxyPending && was.role == roleProxyPending:
		return messages
	case same && was.role >= roleOwned || r.ForeignSNAT:
		// With foreign SNAT the replies still pass through the node that has the SNAT address.
		// Both nodes carry the flow, so this one must not claim it with SyncNew.
		return append(messages, flowrecord.SyncMessage{Record: *r, Op: flowrecord.SyncUpdate})
	}
	return append(messages, flowrecord.SyncMessage{Record: *r, Op: flowrecord.SyncNew})
}
