package admin

import "time"

// HTTPService is what a service of mode http adds to its status. Its flows are
// its clients' connections, and its bytes are those of bodies.
type HTTPService struct {
	HTTPTraffic
	Active int `json:"active" metric:"fwd_service_http_active_requests" help:"Requests under way."`
	// Faults counts by cause the requests that fwd itself refused or cut short,
	// and the connections that it closed before their first request.
	Faults map[string]uint64 `json:"faults"`
	// Refused sums the faults for which a limit, a rule or the lack of a backend is the cause.
	Refused        uint64        `json:"refused" metric:"fwd_service_http_refused_total" help:"Requests and connections that fwd itself refused."`
	HiddenFailures uint64        `json:"hidden_failures" metric:"fwd_service_http_hidden_failures_total" help:"Failed attempts that a retry or hedge hid from the client."`
	AccessLogLost  uint64        `json:"access_log_lost" metric:"fwd_service_access_log_lost_total" help:"Entries that the access log could not take."`
	ErrorPages     uint64        `json:"error_pages" metric:"fwd_service_http_error_pages_total" help:"Responses that carried one of the error_pages."`
	Certificates   []Certificate `json:"certificates,omitempty"`
	Routes         []HTTPRoute   `json:"routes,omitempty"` // in the order in which they are tried
}

// HTTPRoute is one route of a service.
type HTTPRoute struct {
	Name string `json:"name"`
	// Match describes its condition, without the values of headers and parameters. Empty: every request.
	Match string `json:"match,omitempty"`
	// A route has Pools, or else the Status with which it redirects or responds.
	Pools     []RoutePool `json:"pools,omitempty"`
	Status    int         `json:"status,omitempty"`
	Responses uint64      `json:"responses"`
	Errors    uint64      `json:"errors"` // the responses with a status of 5xx
	// Keys names those of its settings that change or limit requests, without their values.
	Keys        []string `json:"keys,omitempty"`
	RateLimited uint64   `json:"rate_limited,omitempty"`
}

// RoutePool is a pool, and its weight within a route.
type RoutePool struct {
	Name   string `json:"name"`
	Weight int    `json:"weight"`
}

// Certificate is one that a service presents.
type Certificate struct {
	Names    []string  `json:"names"`
	NotAfter time.Time `json:"not_after"` // zero while ACME has yet to issue it
}

// HTTPPool is what the HTTP tier adds to a pool's status.
type HTTPPool struct {
	Active     int    `json:"active"`
	Pending    int    `json:"pending" metric:"fwd_pool_http_pending_requests" help:"Requests that wait for a connection to a backend."`
	Retries    uint64 `json:"retries" metric:"fwd_pool_http_retries_total" help:"Requests sent again after a failure."`
	Hedges     uint64 `json:"hedges" metric:"fwd_pool_http_hedges_total" help:"Second copies of slow requests."`
	HedgesWon  uint64 `json:"hedges_won" metric:"fwd_pool_http_hedges_won_total" help:"Second copies that were answered first."`
	OverBudget uint64 `json:"over_budget" metric:"fwd_pool_http_over_budget_total" help:"Retries and hedges that the budget ruled out."`

	// Sticky says what keeps requests on one backend, such as "path" or "header X-User".
	Sticky         string `json:"sticky,omitempty"`
	MaxLoadPercent int    `json:"max_load_percent,omitempty"`
	Spilled        uint64 `json:"spilled" metric:"fwd_pool_http_spilled_total" help:"Hashed requests that max_load sent to another backend."`

	// Mirror is the pool that gets copies of MirrorPercent of the requests.
	Mirror         string `json:"mirror,omitempty"`
	MirrorPercent  int    `json:"mirror_percent,omitempty"`
	MirrorAnswered uint64 `json:"mirror_answered" metric:"fwd_pool_http_mirror_answered_total" help:"Copies of a pool's requests that its mirror answered."`
	MirrorFailed   uint64 `json:"mirror_failed" metric:"fwd_pool_http_mirror_failed_total" help:"Copies that got no answer in time, or one that counts against a backend."`
	MirrorSkipped  uint64 `json:"mirror_skipped" metric:"fwd_pool_http_mirror_skipped_total" help:"Requests of the mirror's share that were not copied."`
}

// HTTPBackend is what the HTTP tier adds to a backend's status. Each attempt counts as a request,
// and the bytes of bodies count as its traffic.
type HTTPBackend struct {
	HTTPTraffic
	Failures       uint64          `json:"failures" metric:"fwd_backend_http_failures_total" help:"Requests that count against a backend."`
	Connections    int             `json:"connections" metric:"fwd_backend_http_connections" help:"Connections to a backend, idle ones included."`
	HiddenFailures uint64          `json:"hidden_failures" metric:"fwd_backend_http_hidden_failures_total" help:"A backend's failures that a retry or hedge hid from the client."`
	LastFailure    *RequestFailure `json:"last_failure,omitempty"`
	// Failing is set while more than about a tenth of its latest requests have failed.
	Failing bool `json:"failing,omitempty"`
}

// RequestFailure is one request that counted against a backend.
type RequestFailure struct {
	At     time.Time `json:"at"`
	Reason string    `json:"reason"`
}

// HTTPTraffic counts requests and their responses.
type HTTPTraffic struct {
	Requests uint64 `json:"requests"`
	// Responses is by class, such as 2xx. Classes at zero are left out.
	Responses map[string]uint64 `json:"responses"`
	// Latency is the time to the head of the response.
	Latency Histogram `json:"latency"`
}

// Histogram is a distribution of times.
type Histogram struct {
	Count      uint64            `json:"count"`
	SumSeconds float64           `json:"sum_seconds"`
	Buckets    []HistogramBucket `json:"buckets"`
}

// HistogramBucket counts the times up to a bound, those of lower buckets included.
type HistogramBucket struct {
	Seconds float64 `json:"seconds"`
	Count   uint64  `json:"count"`
}
