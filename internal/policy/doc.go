// Package policy makes the two decisions about a new flow or request, for both tiers:
// whether to admit it, and which backend gets it.
//
//   - acl: allow and deny rules, blocks and rate limits
//   - orders: the one store of the operator's drains and blocks
//   - balance: the balancing policies, persistence and backend load
//
// It may import sys and maglev. Start reading at balance/picker.go.
package policy
