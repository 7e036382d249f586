package admin

// Fleet is a node's view of the others.
type Fleet struct {
	Address string `json:"address"`
	// CaughtUp is set once the node has its peers' flows, or has waited long enough.
	CaughtUp bool `json:"caught_up"`
	// CopiedFlows counts the flows in the table that other nodes carry.
	CopiedFlows int    `json:"copied_flows"`
	Peers       []Peer `json:"peers"`
	// A notice is a message about one flow, sent to a peer or received from one.
	NoticesOut uint64 `json:"notices_out"`
	NoticesIn  uint64 `json:"notices_in"`
	// RefusedFlows counts the peers' flows that were not copied, by reason.
	RefusedFlows map[string]uint64 `json:"refused_flows"`
	// Overruns counts the times that a peer fell too far behind, and had to start over.
	Overruns uint64 `json:"overruns"`
	// Rejected counts connections and reports that were unauthentic, stale or of another version.
	Rejected uint64 `json:"rejected"`
	// LimitShares is this node's part of each shared limit, named as in "web/flows".
	LimitShares map[string]float64 `json:"limit_shares,omitempty"`
	Warnings    []string           `json:"warnings,omitempty"`
}

// The states of a peer. A silent one is a member whose reports do not arrive.
const (
	PeerAlive  = "alive"
	PeerSilent = "silent"
	PeerGone   = "gone"
)

// The values of Peer.Flows: how current this node's replicas of the peer's flows are.
const (
	FlowsOff        = "off"
	FlowsCatchingUp = "catching_up"
	FlowsCurrent    = "current"
	FlowsBroken     = "broken"
)

// Peer is another node.
type Peer struct {
	Address string `json:"address"`
	State   string `json:"state"`
	Version string `json:"version"`
	Flows   string `json:"flows"`
	// These are set once a difference has lasted a few seconds.
	ConfigDiffers bool `json:"config_differs"`
	TablesDiffer  bool `json:"tables_differ"`
}
