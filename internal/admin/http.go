package admin

import "time"

// HTTPService is what a service of mode http adds to its status. Its flows are
// its clients' connections, and its bytes are those of bodies.
type HTTPService struct {
	HTTPTraffic
	Active int `json:"active"` // requests under way
	// Faults counts by cause the requests that fwd itself refused or cut short,
	// and the connections that it closed before their first request.
	Faults        map[string]uint64 `json:"faults"`
	AccessLogLost uint64            `json:"access_log_lost"`
	Certificates  []Certificate     `json:"certificates,omitempty"`
}

// Certificate is one that a service presents.
type Certificate struct {
	Names    []string  `json:"names"`
	NotAfter time.Time `json:"not_after"` // zero while ACME has yet to issue it
}

// HTTPPool is what the HTTP tier adds to a pool's status.
type HTTPPool struct {
	Active     int    `json:"active"`
	Pending    int    `json:"pending"`
	Retries    uint64 `json:"retries"`
	Hedges     uint64 `json:"hedges"`
	HedgesWon  uint64 `json:"hedges_won"`
	OverBudget uint64 `json:"over_budget"` // retries and hedges that were not sent
}

// HTTPBackend is what the HTTP tier adds to a backend's status. Each attempt counts as a request.
type HTTPBackend struct {
	HTTPTraffic
	Failures    uint64 `json:"failures"`
	Connections int    `json:"connections"`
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
	Count      uint64   `json:"count"`
	SumSeconds float64  `json:"sum_seconds"`
	Buckets    []Bucket `json:"buckets"`
}

// HistogramBucket counts the times up to a bound, those of lower buckets included.
type Bucket struct {
	Seconds float64 `json:"seconds"`
	Count   uint64  `json:"count"`
}
