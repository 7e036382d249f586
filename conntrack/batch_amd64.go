package conntrack

func (t *Table) findBuckets(lookups []Lookup)      { findBuckets(&t.layout, lookups) }
func (t *Table) guessEntries(lookups []Lookup) int { return guessEntries(&t.layout, lookups) }

//go:noescape
func findBuckets(table *layout, lookups []Lookup)

//go:noescape
func guessEntries(table *layout, lookups []Lookup) (missed int)
