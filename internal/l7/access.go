package l7

import (
	"cmp"
	"net/netip"
	"sync/atomic"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l7/listener"
	"example.com/fwd/internal/policy/acl"
)

// serviceListener is a listener with the access rules of the service that now
// uses it. The rules are kept by listener rather than by service name, because
// a reload may drop the name or give it to another service.
type serviceListener struct {
	listener.Listener
	latest atomic.Pointer[serviceACL]

	// The tier's mutex guards these, which are set after an upgrade.
	handedOver netip.AddrPort // its address
	heir       string         // the successor's service at that address
}

// serviceACL is the access control of a listener's current or most recent service.
type serviceACL struct {
	service *service
	rules   *acl.Gate // only the allow and deny rules of that service's configuration
	gate    *acl.Gate // the current rules, blocks and rate limits
}

// serve sends the listener's future requests to s.
func (l *serviceListener) serve(s *service, policy *acl.Policy) {
	gate, handler := policy.Gate(s.config.Name), *s.handler
	current := &serviceACL{s, gate.RulesOnly(), gate}
	l.latest.Store(current)
	handler.Access = listenerAccess{current, l}
	l.Serve(s.settings, &handler)
}

// updatePolicy applies the current rules and blocks. A listener that has been
// removed from the configuration keeps its old rules too, so that it still
// rejects the same clients while it drains.
func (l *serviceListener) updatePolicy(policy *acl.Policy, removed bool) {
	next := *l.latest.Load()
	next.gate = policy.Gate(cmp.Or(l.heir, next.service.config.Name))
	if removed {
		next.gate = next.gate.WithPrevious(next.rules)
	}
	l.latest.Store(&next)
}

// ServicesByAddress names the service of each listener, for a predecessor's FollowServices.
func ServicesByAddress(cfg *config.Config) map[netip.AddrPort]string {
	names := map[netip.AddrPort]string{}
	for i := range cfg.Services {
		if s := (service{config: &cfg.Services[i]}); s.config.Proxy != nil {
			for _, key := range s.sockets() {
				names[key.address] = s.config.Name
			}
		}
	}
	return names
}

// FollowServices has the next policy judge the connections that are left after an upgrade by
// the services that have their listeners now, as after a reload.
func (t *Tier) FollowServices(names map[netip.AddrPort]string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, l := range t.stopping {
		l.heir = cmp.Or(names[l.handedOver], l.heir)
	}
}

// listenerAccess implements proxy.Access for a service on one listener. A request
// may outlive its configuration, so its client must pass both the rules that came
// with its routes and the listener's latest rules and blocks.
type listenerAccess struct {
	routed   *serviceACL // from the configuration that routed the request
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

func (r listenerAccess) Bandwidth() *acl.Gate {
	if gate := r.listener.latest.Load().gate; gate.LimitsBandwidth() {
		return gate
	}
	return nil
}
