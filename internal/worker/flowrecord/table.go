package flowrecord

import "time"

// Table gives access to a running engine's flows. The workers do the copying, between batches,
// because only they may lock flows.
type Table interface {
	// Walk passes every flow to visit, in batches, and stops if visit fails. A flow that exists
	// throughout is visited once. Forwarding continues meanwhile.
	Walk(visit func([]Record) error) error
	// WalkAhead is Walk, but it copies several batches at once, so the records may be slightly
	// older. It is faster on a busy host, where most of the time is spent waiting for a worker.
	WalkAhead(visit func([]Record) error) error
	// Changes visits, in order, each slot whose flow has started or stopped being lasting since
	// the previous call. If visit fails, the next call visits those slots again. Only one
	// goroutine may call it.
	Changes(visit func([]Record) error) error
	// Restore inserts flows that were saved age ago, and adds the outcomes to stats. A record's
	// Remaining is capped at the current timeout.
	Restore(records []Record, age time.Duration, stats *RestoreStats) error

	// Precopy is Walk for an upgrade. After the walk it passes the flows that changed meanwhile to
	// update, in rounds, until few are left. The caller then pauses the engine and calls rest,
	// which passes the last changes to update. Unless Precopy fails, rest must be called, and
	// Changes must not be called before it.
	Precopy(visit, update func([]Record) error) (rest func() error, err error)
	// Replace is Restore, but a record replaces any flow that has its key.
	Replace(records []Record, stats *RestoreStats) error

	// SyncChanges is Changes for flow sync, which has its own goroutine and its own list of
	// changes. It also visits the flows that have become replicas, or have stopped being replicas.
	SyncChanges(visit func([]Record) error) error
	// Resync makes the next SyncChanges visit a slot.
	Resync(slot uint32)
	// ApplySync applies a peer's messages, whose IDs must be those of the current snapshot. Only
	// the goroutine that publishes snapshots may call it, unless all are ends, which have no IDs.
	ApplySync(messages []SyncMessage, failures *SyncFailures) error

	// Kill ends flows that Walk has visited, and sends both ends of each open connection a RST. It
	// returns the flows that still existed, reusing the memory of records. If the rate limit on
	// resets is reached, it waits rather than skip one.
	Kill(records []Record) (killed []Record, err error)
}
