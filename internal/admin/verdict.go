package admin

import "fmt"

// State says how well a node, a service or one address family of a service does its job.
type State string

// The states. What is degraded still serves.
const (
	Serving  State = "serving"
	Degraded State = "degraded"
	Failing  State = "failing"
)

// States lists the states, the best first.
var States = []State{Serving, Degraded, Failing}

// Reason is why something is degraded or failing.
type Reason struct {
	// Code names the kind of reason, for metrics and scripts.
	Code string `json:"code"`
	// State is what this reason alone would lead to.
	State State `json:"state"`
	// Text has the form "cause; remedy". It is public, so it must not quote the configuration.
	Text string `json:"text"`
}

// Weakness returns a reason to be degraded.
func Weakness(code, format string, args ...any) Reason {
	return Reason{code, Degraded, fmt.Sprintf(format, args...)}
}

// Failure returns a reason to be failing.
func Failure(code, format string, args ...any) Reason {
	return Reason{code, Failing, fmt.Sprintf(format, args...)}
}

// ServiceVerdict is the state of a service. It is failing if all its families are. A service
// that has left the file has none.
type ServiceVerdict struct {
	State    State           `json:"state,omitempty"`
	Families []FamilyVerdict `json:"families,omitempty"`
	// Maintenance is set while an http service answers every request with a 5xx because its file says so.
	Maintenance bool `json:"maintenance,omitempty"`
}

// FamilyVerdict is the state of a service's listeners of one address family.
type FamilyVerdict struct {
	Family  string   `json:"family"` // ipv4 or ipv6
	State   State    `json:"state"`
	Reasons []Reason `json:"reasons,omitempty"` // the gravest first
}
