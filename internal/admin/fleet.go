package admin

import "errors"

// ErrNoFleet answers --fleet on a node that is alone.
var ErrNoFleet = errors.New("this node is in no fleet; leave out --fleet, or give its file a fleet key")

// Fleet is a node's view of the others.
type Fleet struct {
	Address      string `json:"address"`
	CaughtUp     bool   `json:"caught_up" metric:"fwd_fleet_caught_up" help:"Whether the node has caught up with its peers, or has waited long enough."`
	ReplicaFlows int    `json:"copied_flows" metric:"fwd_fleet_copied_flows" help:"Flows in the table that other nodes carry."`
	Peers        []Peer `json:"peers"`
	// Nodes begins with this one.
	Nodes []FleetNode `json:"nodes"`
	// Drains are the fleet's, each as "pool backend", whether or not this node has that backend.
	Drains []string `json:"drains,omitempty"`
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
	// These two are only for FleetNode.Contact. An unreachable peer is listed, but has not been joined.
	PeerSelf        = "self"
	PeerUnreachable = "unreachable"
)

// FleetNode is what this node knows of one node now.
type FleetNode struct {
	Address string   `json:"address"`
	Contact string   `json:"contact"` // one of the states of a peer
	Version string   `json:"version,omitempty"`
	Config  string   `json:"config,omitempty"` // a digest of its pools and services
	Summary *Summary `json:"summary,omitempty"`
	Problem string   `json:"problem,omitempty"` // why there is no summary
}

// Summary is what a node says of itself. It is also a wire format.
type Summary struct {
	State  State  `json:"state"`
	Ready  bool   `json:"ready"`
	Reason string `json:"reason,omitempty"` // the gravest
	Figures
}

// Figures sum up a node's services. The rates are for each second, and count both directions.
type Figures struct {
	EtcdVersion int    `json:"etcd_version,omitempty"`
	OpenFlows   int    `json:"open_flows"`
	FlowRate    uint64 `json:"flow_rate"`
	PacketRate  uint64 `json:"packet_rate"`
	BitRate     uint64 `json:"bit_rate"`
	RequestRate uint64 `json:"request_rate"`
}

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
