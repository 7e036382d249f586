// Package pool decides which backends serve. It joins the configuration, DNS, health
// checks and drains into a View for both tiers, and knows nothing of packets.
//
//   - health: the health checks and their schedule
//   - lookup: DNS names and SRV records
//
// It may import sys, wire, maglev, policy, config and admin. Start reading at
// manager.go.
package pool
