package conntrack

import "time"

// Extent is how many entries a whole sweep of the lane passes over.
func (l *Lane) Extent() int {
	if l.used.Load() == 0 {
		return 0
	}
	return int(l.neverUsed.Load() - l.first)
}

// Sweep passes over the lane's next few entries, going round and round from
// call to call. It hands visit each flow that expires before the given time;
// visit must unlock or remove it. Every lane must be swept.
func (l *Lane) Sweep(entries int, before time.Duration, visit func(Flow)) {
	limit, fresh := ticks(before), l.neverUsed.Load()
	for range min(entries, int(fresh-l.first)) {
		if l.sweepAt >= fresh {
			l.sweepAt = l.first
		}
		ref := l.sweepAt
		l.sweepAt++
		if word := l.table.entries.Items[ref].lockWord.Load(); word&inUse == 0 || !due(word, limit) {
			continue
		}
		if flow := l.table.lock(ref); flow.lockWord&inUse != 0 {
			visit(flow)
		} else {
			flow.Unlock()
		}
	}
}
