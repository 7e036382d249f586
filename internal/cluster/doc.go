// Package cluster makes several nodes act as one balancer.
//
//   - bgp: announcing this node's addresses to routers, and BFD with them
//   - fleet: membership, health votes, orders and flow sync between nodes
//
// It may import sys, policy, config, admin, pool, worker and l4. Start reading at
// bgp/speaker.go.
package cluster
