package l7

import (
	"net/netip"
	"sync/atomic"

	"example.com/fwd/internal/l7/listener"
	"example.com/fwd/internal/policy/acl"
)

// serviceListener is a socket, and the rules of the service that has it now. Rules go
// with the socket and not with a name, which a reload may drop or give to another.
type serviceListener struct {
	listener.Listener
	latest atomic.Pointer[serviceACL]
}

// serviceACL is the service that a listener has, or had last.
type serviceACL struct {
	service *service
	rules   *acl.Gate // of that service's configuration
	gate    *acl.Gate // what holds now, with the blocks and limits
}

// serve has the listener's next requests go to a service.
func (l *serviceListener) serve(s *service, policy *acl.Policy) {
	gate, handler := policy.Gate(s.config.Name), *s.handler
	current := &serviceACL{s, gate.RulesOnly(), gate}
	l.latest.Store(current)
	handler.Access = listenerAccess{current, l}
	l.Serve(s.settings, &handler)
}

// updatePolicy brings the rules and blocks up to date. A socket that has left the
// configuration goes on refusing whom it refused.
func (l *serviceListener) updatePolicy(policy *acl.Policy, removed bool) {
	next := *l.latest.Load()
	next.gate = policy.Gate(next.service.config.Name)
	if removed {
		next.gate = next.gate.Keeping(next.rules)
	}
	l.latest.Store(&next)
}

// listenerAccess is the proxy.Access of a service on one listener. A request may outlive
// its configuration, so its client must pass both the rules that came with its
// routes, and the listener's latest rules and blocks.
type listenerAccess struct {
	routed   *serviceACL
	listener *serviceListener
}

func (r listenerAccess) Allows(client netip.Addr) bool {
	latest := r.listener.latest.Load()
	return latest.gate.Check(client) == acl.Admitted && (latest.rules == r.routed.rules || r.routed.rules.Check(client) == acl.Admitted)
}

func (r listenerAccess) AdmitConnection(client netip.Addr) bool {
	if !r.Allows(client) {
		return false
	}
	return r.listener.latest.Load().gate.TakeFlow(client, acl.Now()) == acl.Admitted
}

func (r listenerAccess) AdmitRequest(client netip.Addr) bool {
	return r.routed.service.requestLimiter.Take(client, acl.Now())
}
