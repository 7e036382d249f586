//go:build !amd64

package conntrack

func (t *Table) findBuckets(lookups []Lookup)      { t.findBucketsPortably(lookups) }
func (t *Table) guessRecords(lookups []Lookup) int { return t.guessRecordsPortably(lookups) }
