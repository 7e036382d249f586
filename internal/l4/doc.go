// Package l4 is the packet tier's control plane. It starts the workers, keeps their
// snapshot, the XDP program and the host's addresses up to date, saves flows, and hands
// over to a successor.
//
//   - plan: building a snapshot from the pools, rules and routes
//   - conflict: finding the VIPs and SNAT addresses that other hosts have
//   - pathprobe: health checks that take the packets' own path
//   - flowstore: flows on disk, for a restart
//   - flowsync: flows on the wire, for a fleet
//   - handover: passing a running balancer to a new process
//   - inspect: flows and packets in an operator's terms
//
// It may import sys, maglev, wire, conntrack, policy, config, admin, pool, hostnet,
// xdp, worker and dataplane. Start reading at reconcile.go.
package l4
