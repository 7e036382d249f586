package admin

// Etcd describes a node that takes its pools and services from etcd.
type Etcd struct {
	Node string `json:"node"`
	// Endpoint is the member that the node is watching; empty while there is none.
	Endpoint string `json:"endpoint,omitempty"`
	// Problem is what keeps the node from following etcd, or from keeping a copy.
	Problem string `json:"problem,omitempty"`
	InForce int    `json:"in_force" metric:"fwd_etcd_version" help:"The version from etcd that is in force."`
	Seen    int    `json:"seen"` // the newest version that it has seen
	// Refusal is why Seen is not in force.
	Refusal string `json:"refusal,omitempty"`
}
