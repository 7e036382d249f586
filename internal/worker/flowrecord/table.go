package flowrecord

import "time"

// Table is the flows of a running engine. Its workers do the copying between
// batches, since only they may lock flows.
type Table interface {
	// Walk shows every flow to visit, a few at a time, until that fails. A flow
	// that lives throughout is seen once. Forwarding goes on meanwhile.
	Walk(visit func([]Record) error) error
	// WalkAhead is Walk for a visit that can do with records a little older. It
	// waits for a worker less often, which is what takes the time on a busy host.
	WalkAhead(visit func([]Record) error) error
	// Changes shows visit, in order, each slot whose flow has begun or ceased to
	// last since the previous call. If visit fails, those slots come again next
	// time. Only one goroutine may call it.
	Changes(visit func([]Record) error) error
	// Restore puts flows back that were saved some time ago, and adds to the count.
	// A record's Remaining may be too long; it is cut to the timeout in force.
	Restore(records []Record, age time.Duration, count *RestoreStats) error

	// Precopy is Walk for a table that is to change hands. It then shows news the
	// flows that have changed meanwhile, until few are left. It returns the walk that
	// shows news those, once the engine has paused. Nobody may call Changes in
	// between, and unless there is an error, rest must be called.
	Precopy(visit, news func([]Record) error) (rest func() error, err error)
	// Replace is Restore for records that take the place of any flows with their keys.
	Replace(records []Record, count *RestoreStats) error

	// SyncChanges is Changes for a second goroutine. It also shows the flows that have
	// become copies, or have ceased to be.
	SyncChanges(visit func([]Record) error) error
	// Resync has News show a slot again.
	Resync(slot uint32)
	// ApplySync acts on notices whose IDs are those of the snapshot in force. Only the
	// goroutine that publishes may call it.
	ApplySync(notices []SyncMessage, refused *SyncFailures) error

	// Kill ends flows that Walk has shown, and resets both ends of those that are
	// open connections. It returns the ones that were still there, in the memory of
	// records. It waits for the ration of resets, rather than leave an end untold.
	Kill(records []Record) (killed []Record, err error)
}
