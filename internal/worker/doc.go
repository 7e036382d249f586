// Package worker has the data that the packet workers share with the control plane. The
// workers themselves are in package dataplane, which exports none of this.
//
//   - snapshot: the immutable state that workers forward by
//   - workerio: frames, counters, probes and explanations
//   - natport: SNAT port allocators
//   - flowrecord: flows outside the table, for files, listings and peers
//   - trace: packet filters and taps, for fwd trace
//
// It may import sys, wire, conntrack, policy, hostnet and xdp. Start reading at
// snapshot/snapshot.go.
package worker
