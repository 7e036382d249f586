package balance

import "time"

// Policy is how a pool chooses a backend for a new flow.
type Policy string

// The values of a pool's policy.
const (
	PolicyMaglev     Policy = "maglev"
	PolicySourceHash Policy = "source_hash"
	PolicyRoundRobin Policy = "round_robin"
	PolicyLeastConn  Policy = "least_conn"
	PolicyTwoChoices Policy = "two_choices"
)

// Persistence keeps a client's flows on one backend.
type Persistence struct {
	TTL        time.Duration
	IPv4Prefix int `diff:"ipv4_prefix"`
	IPv6Prefix int `diff:"ipv6_prefix"`
	MaxEntries int
}
