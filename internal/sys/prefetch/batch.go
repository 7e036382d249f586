package prefetch

// Batch is how many lookups should wait for memory together. With twice as
// many, a Zen 3 stalls on memory that was asked for in good time.
const Batch = 8
