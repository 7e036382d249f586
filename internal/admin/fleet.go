package admin

// Fleet is a node's view of the others.
type Fleet struct {
	Address      string `json:"address"`
	CaughtUp     bool   `json:"caught_up" metric:"fwd_fleet_caught_up" help:"Whether the node has caught up with its peers, or has waited long enough."`
	ReplicaFlows int    `json:"copied_flows" metric:"fwd_fleet_copied_flows" help:"Flows in the table that other nodes carry."`
	Peers        []Peer `json:"peers"`
	// A notice is a message about one flow, sent to a peer or received from one.
	NoticesOut uint64 `json:"notices_out"`
	NoticesIn  uint64 `json:"notices_in"`
	// RefusedFlows counts the peers' flows that were not copied, by reason.
	RefusedFlows map[string]uint64 `json:"refused_flows"`
	Overruns     uint64            `json:"overruns" metric:"fwd_fleet_overruns_total" help:"Times that a peer fell too far behind and had to start over."`
	Rejected     uint64            `json:"rejected" metric:"fwd_fleet_rejected_total" help:"Connections and reports that were unauthentic, stale or of another version."`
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
	FlowSyncOff        = "off"
	FlowSyncCatchingUp = "catching_up"
	FlowSyncCurrent    = "current"
	FlowSyncBroken     = "broken"
)

// Peer is another node.
type Peer struct {
	Address string `json:"address"`
	State   string `json:"state"`
	Version string `json:"version"`
	Flows   string `json:"flows"`
	// These are set once a difference has lasted a few seconds.
	ConfigDiffers bool `json:"config_differs" metric:"fwd_fleet_peer_config_differs" help:"Whether a peer has other pools or services."`
	TablesDiffer  bool `json:"tables_differ" metric:"fwd_fleet_peer_tables_differ" help:"Whether a peer has other Maglev tables."`
}
