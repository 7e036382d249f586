package conntrack

import "time"

// heldLock is the entry that a lane's worker has locked, or noEntry. A lock does not
// name its owner, so after a panic nothing else could tell which one to release.
type heldLock struct {
	ref uint32
	_   [cacheLine - 4]byte
}

func (t *Table) newView(l *Lane) *Table {
	view := *t
	view.held, view.lane = &heldLock{ref: noEntry}, l
	return &view
}

// Table returns the lane's view of its table, for the lane's worker alone. It has
// the same flows, and remembers for Abandon which of them is locked through it.
func (l *Lane) Table() *Table { return l.table }

func (t *Table) noteHeld(ref uint32) {
	if t.held != nil {
		t.held.ref = ref
	}
}

// lockedFlow is the Flow of an entry that the caller has just locked.
func (t *Table) lockedFlow(r *entry, ref, word uint32) Flow {
	t.noteHeld(ref)
	return Flow{r, t, ref, word}
}

// Abandon unlocks the flow that was left locked through the lane or its Table,
// if there is one. It is for a worker that recovers from a panic. The flow keeps
// its deadline, and one that never had any is due now.
func (l *Lane) Abandon(now time.Duration) {
	t := l.table
	if t.held.ref == noEntry {
		return
	}
	r := &t.entries.Items[t.held.ref]
	flow := Flow{r, t, t.held.ref, r.lockWord.Load() &^ locked}
	if r.status != 0 && flow.lockWord&inUse == 0 {
		flow.expireAt(now)
	}
	flow.Unlock()
}
