package conntrack

import "time"

// holding is which record a lane's worker has locked, or noRecord. A lock does
// not name its owner, so after a panic nothing else could tell.
type holding struct {
	ref uint32
	_   [cacheLine - 4]byte
}

func (t *Table) newView(l *Lane) *Table {
	view := *t
	view.holding, view.viewer = &holding{ref: noRecord}, l
	return &view
}

// Table returns the lane's view of its table, for the lane's worker alone. It has
// the same flows, and remembers for Abandon which of them is locked through it.
func (l *Lane) Table() *Table { return l.table }

func (t *Table) note(ref uint32) {
	if t.holding != nil {
		t.holding.ref = ref
	}
}

// locked is the Flow of a record that the caller has just locked.
func (t *Table) locked(r *record, ref, word uint32) Flow {
	t.note(ref)
	return Flow{r, t, ref, word}
}

// Abandon unlocks the flow that was left locked through the lane or its Table,
// if there is one. It is for a worker that recovers from a panic. The flow keeps
// its deadline, and one that never had any is due now.
func (l *Lane) Abandon(now time.Duration) {
	t := l.table
	if t.holding.ref == noRecord {
		return
	}
	r := &t.records.Items[t.holding.ref]
	flow := Flow{r, t, t.holding.ref, r.word.Load() &^ locked}
	if r.status != 0 && flow.word&inUse == 0 {
		flow.expireAt(now)
	}
	flow.Unlock()
}
