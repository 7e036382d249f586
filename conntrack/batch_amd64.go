package conntrack

func (t *Table) findBuckets(lookups []Lookup)      { findBuckets(&t.layout, lookups) }
func (t *Table) guessRecords(lookups []Lookup) int { return guessRecords(&t.layout, lookups) }

//go:noescape
func findBuckets(table *layout, lookups []Lookup)

//go:noescape
func guessRecords(table *layout, lookups []Lookup) (missed int)
