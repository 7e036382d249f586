package admin

import (
	"cmp"
	"context"
	"net/http"
	"net/netip"
	"time"
)

const (
	nodePath       = "/v1/node"
	drainNodePath  = "/v1/node/drain"
	enableNodePath = "/v1/node/enable"
)

// Node says whether this node should be sent traffic.
type Node struct {
	State State `json:"state"`
	// Reasons has the gravest first. A service's are among them, as reasons to be degraded.
	Reasons []Reason `json:"reasons,omitempty"`
	// Ready is set unless it is failing.
	Ready bool `json:"ready"`
	// Reason is why it is not ready.
	Reason  string `json:"reason,omitempty"`
	Drained bool   `json:"drained,omitempty"`
}

// BGP describes the announcements.
type BGP struct {
	// Announced is offered to every session that carries its family.
	Announced []netip.Addr `json:"announced"`
	Withheld  []netip.Addr `json:"withheld"`
	Sessions  []BGPSession `json:"sessions"`
}

// BGPSession is the session with one router.
type BGPSession struct {
	// Interface is set for an unnumbered router, whose Peer is empty until it is found.
	Interface string     `json:"interface,omitempty"`
	Peer      netip.Addr `json:"peer"`
	ASN       uint32     `json:"asn"`
	// State is idle, connect, active, opensent, openconfirm or established.
	State         string    `json:"state"`
	EstablishedAt time.Time `json:"established_at,omitzero"`
	Routes        int       `json:"routes" metric:"fwd_bgp_session_routes" help:"Routes that a router has been sent."`
	// Graceful is set if the router keeps the routes while fwd is upgraded.
	Graceful bool `json:"graceful"`
	// Problem is why it is not established, if that is known, or what else is wrong with it.
	Problem string `json:"problem,omitempty"`
	// BFD is up or down, and empty if it is off. BFDProblem is why it is down.
	BFD        string `json:"bfd,omitempty"`
	BFDProblem string `json:"bfd_problem,omitempty"`
}

// The states of BFD.
const (
	BFDUp   = "up"
	BFDDown = "down"
)

// Name does not change when an unnumbered router does.
func (s BGPSession) Name() string { return cmp.Or(s.Interface, s.Peer.String()) }

// Established reports whether the session carries routes.
func (s BGPSession) Established() bool { return s.State == "established" }

// NodeCommands is the part of Balancer that concerns the node as a whole.
type NodeCommands interface {
	Node() (Node, error)
	Dependents() (Dependents, error)
	SetNodeDrained(drained bool) (Node, error)
}

func serveNode(mux *http.ServeMux, b NodeCommands) {
	mux.Handle("GET "+nodePath, jsonHandler(func(*http.Request) (Node, error) { return b.Node() }))
	mux.Handle("GET "+dependentsPath, jsonHandler(func(*http.Request) (Dependents, error) { return b.Dependents() }))
	mux.Handle("POST "+drainNodePath, jsonHandler(func(*http.Request) (Node, error) { return b.SetNodeDrained(true) }))
	mux.Handle("POST "+enableNodePath, jsonHandler(func(*http.Request) (Node, error) { return b.SetNodeDrained(false) }))
}

// Node asks whether the node should be sent traffic.
func (c Client) Node(ctx context.Context) (Node, error) {
	return call[Node](ctx, c, http.MethodGet, nodePath)
}

// DrainNode has the node stop attracting traffic. It forwards whatever still arrives.
func (c Client) DrainNode(ctx context.Context) (Node, error) {
	return call[Node](ctx, c, http.MethodPost, drainNodePath)
}

// EnableNode undoes DrainNode.
func (c Client) EnableNode(ctx context.Context) (Node, error) {
	return call[Node](ctx, c, http.MethodPost, enableNodePath)
}
