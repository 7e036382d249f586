package conntrack

import "time"

// Extent is how many records a whole sweep of the lane passes over.
func (l *Lane) Extent() int {
	if l.used.Load() == 0 {
		return 0
	}
	return int(l.fresh.Load() - l.first)
}

// Sweep passes over the lane's next few records, going round and round from
// call to call. It hands visit each flow that expires before the given time;
// visit must unlock or remove it. Every lane must be swept.
func (l *Lane) Sweep(records int, before time.Duration, visit func(Flow)) {
	limit, fresh := stamp(before), l.fresh.Load()
	for range min(records, int(fresh-l.first)) {
		if l.sweepAt >= fresh {
			l.sweepAt = l.first
		}
		ref := l.sweepAt
		l.sweepAt++
		if word := l.table.records.Items[ref].word.Load(); word&inUse == 0 || !due(word, limit) {
			continue
		}
		if flow := l.table.lock(ref); flow.word&inUse != 0 {
			visit(flow)
		} else {
			flow.Unlock()
		}
	}
}
