// Package prefetch asks the CPU to load memory ahead of its use.
package prefetch

// Batch is how many lookups should prefetch together. With twice as many, a Zen 3 stalls
// even on memory that was prefetched early enough.
const Batch = 8
