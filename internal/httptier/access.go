package httptier

import (
	"net/netip"

	"example.com/fwd/internal/access"
)

// rules is a service's proxy.Access. It asks for the policy each time, so that
// a block reaches open connections.
type rules struct {
	service  string
	policy   func() *access.Policy // nil: there are no rules
	requests access.Requests
}

func (r rules) gate() *access.Gate {
	if r.policy == nil {
		return nil
	}
	return r.policy().Gate(r.service)
}

func (r rules) Allows(client netip.Addr) bool { return r.gate().Judge(client) == access.Admitted }

func (r rules) Connect(client netip.Addr) bool {
	return r.Allows(client) && r.gate().TakeFlow(client, access.Now()) == access.Admitted
}

func (r rules) Request(client netip.Addr) bool { return r.requests.Take(client, access.Now()) }
