package admin

import (
	"context"
	"net/http"
	"net/url"
	"time"
)

const fleetPath = "/v1/fleet/"

// FleetOrder is an order to every node. It has a route of its own, so that an instance that
// knows no such orders refuses it.
type FleetOrder struct {
	// Verb is drain, enable, block or unblock; or check, which only asks about a backend.
	Verb                  string
	Pool, Backend, Prefix string
	For                   time.Duration // for a block; 0 means no end
}

// The values of Outcome.Result.
const (
	OrderApplied = "applied"
	OrderLater   = "later"  // the node gets the order once it reaches a node that has it
	OrderUnable  = "unable" // the node is of the first release
)

// Outcome is what has become of a FleetOrder on one node.
type Outcome struct {
	Address string `json:"address"`
	Result  string `json:"result"`
	Backend string `json:"backend,omitempty"` // with the port that the order may have left out
	// Contact and Problem are as in a FleetNode.
	Contact string `json:"contact"`
	Problem string `json:"problem,omitempty"`
	Effect
}

// Effect is how a backend or a prefix stands on one node. It is also a wire format.
type Effect struct {
	// State is blocked or unblocked; or draining, drained, enabled or missing.
	State string `json:"state,omitempty"`
	// Reason is fleet or operator, for the fleet's order or the node's own, or another DrainReason.
	Reason    string `json:"reason,omitempty"`
	OpenFlows int    `json:"open_flows,omitempty"`
	Warning   string `json:"warning,omitempty"` // as in PoolWarning
}

func fleetOrderHandler(b Balancer) http.Handler {
	return jsonHandler(func(r *http.Request) (_ []Outcome, err error) {
		query := r.URL.Query()
		o := FleetOrder{Verb: r.PathValue("verb"), Pool: query.Get("pool"), Backend: query.Get("backend"), Prefix: query.Get("prefix")}
		if o.Verb == "block" {
			o.For, err = blockDuration(r)
		}
		if err != nil {
			return nil, err
		}
		return b.OrderFleet(o)
	})
}

// OrderFleet gives an order to every node, and waits a few seconds for those that can be reached.
func (c Client) OrderFleet(ctx context.Context, o FleetOrder) ([]Outcome, error) {
	query := url.Values{"pool": {o.Pool}, "backend": {o.Backend}, "prefix": {o.Prefix}, "for": {o.For.String()}}
	return call[[]Outcome](ctx, c, http.MethodPost, fleetPath+o.Verb+"?"+query.Encode())
}
