package admin

import "time"

// Status is what `fwd status --json` prints. Here and in the types within it, a field with a
// metric tag is also exported to Prometheus; see package metrics.
type Status struct {
	Version   string    `json:"version"`
	PID       int       `json:"pid"`
	StartedAt time.Time `json:"started_at"`
	At        time.Time `json:"at"` // when the counters were read
	// NotReady says why traffic should not be sent here; empty if it may.
	NotReady   string         `json:"not_ready,omitempty"`
	Warnings   []Warning      `json:"warnings,omitempty"`
	Config     ConfigState    `json:"config"`
	Interfaces []Interface    `json:"interfaces"`
	Workers    []Worker       `json:"workers"`
	Flows      FlowTableStats `json:"flows"`
	Access     AccessStats    `json:"access"`
	Services   []Service      `json:"services"`
	Pools      []Pool         `json:"pools"`
	Node       Node           `json:"node"`
	Log        LogStats       `json:"log"`
	BGP        *BGP           `json:"bgp,omitempty"`
	Fleet      *Fleet         `json:"fleet,omitempty"`
	Etcd       *Etcd          `json:"etcd,omitempty"`
	Panics     uint64         `json:"panics" metric:"fwd_panics_total" help:"Requests, connections and health checks that a bug in fwd ended."`
	// Drops counts dropped frames by reason. Reasons at zero are left out.
	Drops map[string]uint64 `json:"drops"`
	// Events counts notable things other than drops. Those at zero are left out.
	Events map[string]uint64 `json:"events"`
}

// ConfigState describes the configuration in force and the reloads so far.
type ConfigState struct {
	File      string    `json:"file"`
	AppliedAt time.Time `json:"applied_at"`
	Reloads   uint64    `json:"reloads"`
	Refused   uint64    `json:"refused"`
	// LastError is why the latest reload was refused; empty if it was applied.
	LastError string `json:"last_error,omitempty"`
	// RolledBackTo is the revision that is in force in place of the file, or 0.
	RolledBackTo int `json:"rolled_back_to,omitempty"`
}

// LogStats describes the process's own log.
type LogStats struct {
	Lost uint64 `json:"lost" metric:"fwd_log_lost_total" help:"Lines that the log could not take."`
}

// UpgradeResult is the result of an upgrade.
type UpgradeResult struct {
	Binary string `json:"binary"`
	PID    int    `json:"pid"`
	Flows  int    `json:"flows"`
	// GapSeconds is how long no worker ran.
	GapSeconds float64 `json:"gap_seconds"`
}

// Interface is one network interface that fwd is attached to.
type Interface struct {
	Name   string `json:"name"`
	Up     bool   `json:"up" metric:"fwd_interface_up" help:"Whether the link is up."`
	Queues int    `json:"queues"`
	Mode   string `json:"mode"` // zero-copy, copy or generic; none while it has no sockets
	// Fallback is why a faster mode is not used, in the form "cause; remedy".
	Fallback string `json:"fallback,omitempty"`
	// Fault is why some of its traffic is not forwarded, in the same form.
	Fault string `json:"fault,omitempty"`
	// Offload is set while the XDP program can send cached flows out of it.
	Offload bool         `json:"offload"`
	Members []BondMember `json:"members,omitempty"`
}

// BondMember is one of the cards beneath a bond.
type BondMember struct {
	Name  string `json:"name"`
	Up    bool   `json:"up"`
	InUse bool   `json:"in_use" metric:"fwd_bond_member_in_use" help:"Whether a bond sends by this member."`
}

// Worker is one pinned packet worker.
type Worker struct {
	CPU            int     `json:"cpu"`
	ThreadID       int     `json:"thread_id"`
	Queues         []int   `json:"queues"`
	ReceivedFrames uint64  `json:"received_frames" metric:"fwd_worker_received_frames_total" help:"Frames that a worker took from its rings."`
	SentFrames     uint64  `json:"sent_frames" metric:"fwd_worker_sent_frames_total" help:"Frames that a worker sent."`
	Buffers        Buffers `json:"buffers"`
}

// Buffers accounts for a worker's packet buffers. Each count is taken from its
// own ring or list, so at rest a leak shows as Free+Receiving+Sending < Total.
type Buffers struct {
	Total     int `json:"total"`
	Free      int `json:"free"`
	Receiving int `json:"receiving"`
	Sending   int `json:"sending"`
}

// FlowTableStats describes the flow table.
type FlowTableStats struct {
	Tracked        int `json:"tracked" metric:"fwd_flow_table_entries" help:"Flows in the table."`
	Capacity       int `json:"capacity" metric:"fwd_flow_table_capacity" help:"Flows that the table can hold."`
	OffloadEntries int `json:"offload_entries" metric:"fwd_offload_entries" help:"Entries in the XDP cache, one for each direction of a flow."`
}

// Traffic counts IP packets and their bytes. In is from clients; Out is to
// clients, which only the NAT modes see.
type Traffic struct {
	FlowsTotal uint64 `json:"flows_total"`
	PacketsIn  uint64 `json:"packets_in"`
	BytesIn    uint64 `json:"bytes_in"`
	PacketsOut uint64 `json:"packets_out"`
	BytesOut   uint64 `json:"bytes_out"`
}

// Handshakes counts the outcomes of clients' TCP handshakes. It is nil where fwd follows none.
// In mode tcp it counts fwd's own: a backend's attempts, and whether a service's clients got a backend.
// One whose backend then hung up is in both counts.
type Handshakes struct {
	Completed uint64 `json:"completed"`
	Failed    uint64 `json:"failed"`
}

// Service is one service of the file, or one that left it and still has flows.
type Service struct {
	Name         string   `json:"name"`
	Listen       []string `json:"listen"`
	Protocol     string   `json:"protocol"`
	Mode         string   `json:"mode"`
	Pool         string   `json:"pool"`
	Removed      bool     `json:"removed,omitempty"`
	TrackedFlows int      `json:"tracked_flows" metric:"fwd_service_tracked_flows" help:"A service's flows in the table, closed ones included."`
	// Tracking is always or on_change in dsr and the tunnels, and else empty.
	Tracking       string `json:"tracking,omitempty"`
	UnsettledSlots int    `json:"unsettled_slots" metric:"fwd_service_unsettled_slots" help:"With tracking on_change: the Maglev slots whose connections need flows."`
	// TurnedAway counts the packets that would have opened a flow, had there been a backend and room.
	TurnedAway uint64      `json:"turned_away" metric:"fwd_service_turned_away_total" help:"Attempts to open a flow that found no backend, or no room."`
	Handshakes *Handshakes `json:"handshakes,omitempty"`
	// Bandwidth is rate_limits.bandwidth, in the file's form.
	Bandwidth string `json:"bandwidth,omitempty"`
	ServiceVerdict
	Traffic
	HTTP *HTTPService `json:"http,omitempty"`
	TCP  *TCPService  `json:"tcp,omitempty"`
}

// Pool is one pool of the file, or one that left it and still has flows.
type Pool struct {
	Name   string `json:"name"`
	Policy string `json:"policy"`
	Panic  bool   `json:"panic" metric:"fwd_pool_panic" help:"Whether so few backends are healthy that health is ignored."`
	// Unresolved maps a backend's DNS name to why its latest lookup failed.
	Unresolved map[string]string `json:"unresolved,omitempty"`
	// Edits maps a backend to how `fwd pool` has made it differ from the file.
	Edits    map[string]string `json:"edits,omitempty"`
	Backends []Backend         `json:"backends"`
	HTTP     *HTTPPool         `json:"http,omitempty"`
}

// Backend is one address of a pool.
type Backend struct {
	Name    string `json:"name"`    // as written in the file
	Address string `json:"address"` // differs from Name for a DNS name
	// State is up, down, ejected, standby (an unused backup, or a held primary), draining or drained.
	State string `json:"state"`
	// DrainReason is operator, weight or removed while draining or drained.
	DrainReason     string      `json:"drain_reason,omitempty"`
	DrainDeadline   *time.Time  `json:"drain_deadline,omitempty"`
	EjectedUntil    *time.Time  `json:"ejected_until,omitempty"`
	Weight          int         `json:"weight"`
	EffectiveWeight float64     `json:"effective_weight" metric:"fwd_backend_effective_weight" help:"The weight in force; 0 while a backend takes no new flows."` // lower in slow start
	Share           float64     `json:"share,omitempty"`                                                                                                          // of new flows, by effective weight; only in a Status
	Backup          bool        `json:"backup,omitempty"`
	Priority        int         `json:"priority,omitempty"`
	SRVPriority     int         `json:"srv_priority,omitempty"`
	MaxRate         int         `json:"max_requests_per_second,omitempty"`
	Held            bool        `json:"held,omitempty"`   // it waits for `fwd enable`, since a backup has taken over
	Edited          string      `json:"edited,omitempty"` // as in Pool.Edits
	OpenFlows       int         `json:"open_flows" metric:"fwd_backend_open_flows" help:"A backend's flows that are not closed."`
	NextHop         string      `json:"next_hop,omitempty"`
	Handshakes      *Handshakes `json:"handshakes,omitempty"`
	// Problem says why its clients get nothing, though it counts as healthy.
	Problem string `json:"problem,omitempty"`
	Traffic
	HTTP *HTTPBackend `json:"http,omitempty"`
	// Overruled says how the fleet voted, if this node's own checks say otherwise.
	Overruled       string       `json:"overruled,omitempty"`
	LastCheck       *HealthCheck `json:"last_check,omitempty"`
	Transitions     []Transition `json:"transitions,omitempty"` // oldest first
	DowntimeSeconds uint64       `json:"downtime_seconds" metric:"fwd_backend_downtime_seconds_total" help:"The time for which a backend has been down or ejected."`
}

// HealthCheck is the result of one active health check.
type HealthCheck struct {
	At              time.Time `json:"at"`
	OK              bool      `json:"ok"`
	Reason          string    `json:"reason"`
	DurationSeconds float64   `json:"duration_seconds" metric:"fwd_backend_check_duration_seconds" help:"How long the latest health check took."`
}

// Transition is one change of a backend's state.
type Transition struct {
	At     time.Time `json:"at"`
	State  string    `json:"state"`
	Reason string    `json:"reason"`
}
