// Package ops is what an operator uses to change, watch and check a balancer.
//
//   - command: carrying out the admin socket's requests
//   - diff: comparing two configurations
//   - footprint: the memory that a configuration takes
//   - history: the last configurations, for a rollback
//   - etcd: a fleet's configuration in etcd
//   - verdict: deciding whether the services and the node are well
//   - monitor: the read-only listener and its dashboard
//   - metrics: the status for Prometheus
//   - screen: the status for a terminal
//   - doctor: the checks of fwd doctor
//
// It may import sys, wire, policy, config, admin, pool, hostnet, xdp, worker, l4, l7 and
// cluster. Start reading at command/command.go.
package ops
