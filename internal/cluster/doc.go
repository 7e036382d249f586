// Package cluster makes several nodes act as one balancer.
//
//   - anycast: deciding which addresses this node should attract traffic for
//   - bgp: announcing those addresses to routers
//   - fleet: membership, health votes and flow sync between nodes
//
// It may import sys, policy, config, admin, pool, worker and l4. Start reading at
// anycast/announcer.go.
package cluster
