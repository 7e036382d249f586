package l7

import (
	"net/netip"
	"sync/atomic"

	"example.com/fwd/internal/l7/listener"
	"example.com/fwd/internal/policy/acl"
)

// serviceRules is a socket, and the rules of the service that has it now. Rules go
// with the socket and not with a name, which a reload may drop or give to another.
type serviceRules struct {
	listener.Listener
	latest atomic.Pointer[guard]
}

// guard is the service that a listener has, or had last.
type guard struct {
	service *service
	rules   *acl.Gate // of that service's configuration
	gate    *acl.Gate // what holds now, with the blocks and limits
}

// serve has the listener's next requests go to a service.
func (l *serviceRules) serve(s *service, policy *acl.Policy) {
	gate, handler := policy.Gate(s.config.Name), *s.handler
	own := &guard{s, gate.RulesOnly(), gate}
	l.latest.Store(own)
	handler.Access = rules{own, l}
	l.Serve(s.settings, &handler)
}

// follow brings the rules and blocks up to date. A socket that has left the
// configuration goes on refusing whom it refused.
func (l *serviceRules) follow(policy *acl.Policy, departed bool) {
	next := *l.latest.Load()
	if next.gate = policy.Gate(next.service.config.Name); departed {
		next.gate = next.gate.Keeping(next.rules)
	}
	l.latest.Store(&next)
}

// rules is the proxy.Access of a service on one listener. A request may outlive
// its configuration, so its client must pass both the rules that came with its
// routes, and the listener's latest rules and blocks.
type rules struct {
	own      *guard
	listener *serviceRules
}

func (r rules) Allows(client netip.Addr) bool {
	latest := r.listener.latest.Load()
	return latest.gate.Check(client) == acl.Admitted && (latest.rules == r.own.rules || r.own.rules.Check(client) == acl.Admitted)
}

func (r rules) Connect(client netip.Addr) bool {
	return r.Allows(client) && r.listener.latest.Load().gate.TakeFlow(client, acl.Now()) == acl.Admitted
}

func (r rules) Request(client netip.Addr) bool {
	return r.own.service.requests.Take(client, acl.Now())
}
