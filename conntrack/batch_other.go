//go:build !amd64

package conntrack

func (t *Table) findBuckets(lookups []Lookup)      { t.findBucketsPortably(lookups) }
func (t *Table) guessEntries(lookups []Lookup) int { return t.guessEntriesPortably(lookups) }
