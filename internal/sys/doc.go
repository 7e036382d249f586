// Package sys has small helpers for the operating system and the CPU. They know nothing
// of load balancing.
//
//   - host: facts about the machine, such as its CPUs and memory
//   - process: other processes, whoever their parent is
//   - sockopt: setting socket options
//   - descriptors: keeping some file descriptors in reserve
//   - atomicfile: replacing a file so that a crash leaves the old or the new one
//   - logqueue: logging that never waits
//   - lasterr: the outcome of the latest attempt in the background
//   - wholefile: reading a file only when it is complete
//   - concurrent: sleeping, waking and running in parallel
//   - panics: surviving a panic in one request or health check
//   - memory: whether the host, the cgroup and the rlimits have room
//   - offheap: arrays outside the Go heap
//   - spin: locks for pinned workers
//   - prefetch: the CPU's prefetch hint
//   - printable: making text from outside harmless to show
//   - shell: quoting commands for a person to paste
//
// It may import nothing else of fwd. Start reading at offheap/offheap.go.
package sys
