// Package lab builds networks of namespaces for the demo, the tests and the benchmarks.
// Nothing that forwards traffic depends on this group.
//
//   - site: a client, a router, balancers and backends, wired together
//   - backend: the servers that run in a site
//   - demo: fwd demo
//   - simulate: a balancer in memory, without sockets or root
//   - loopback: a balancer with HTTP services, for tests without root
//   - frames: building and decoding packets with an independent library
//   - labtest: running a test in a lab, or skipping it
//   - formattest: holding stored formats to their samples
//   - fixedseed: seeded random numbers
//   - pki: certificates for tests
//   - architecture: the tests of the tree's own rules
//
// It may import sys, wire, policy, config, admin, pool, hostnet, xdp, worker, dataplane,
// l4 and control. Start reading at site/site.go.
package lab
