package doctor

import (
	"fmt"
	"slices"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/policy/acl"
)

type poolFamily struct {
	pool string
	is4  bool
}

// checkServices finds what would turn clients away although every packet gets through. Then it
// says how far the doctor has followed them.
func (c *checker) checkServices() {
	if c.has(Fault) { // whose effects it would repeat
		return
	}
	access := acl.NewManager(nil)
	access.Configure(c.cfg.Access)
	oneWay := map[string]bool{}
	for _, pool := range c.cfg.Pools {
		oneWay[pool.Name] = pool.Health != nil && pool.Health.SilencePasses
	}
	var shown findings
	for i := range c.cfg.Services {
		s := &c.cfg.Services[i]
		c.checkVerdict(s)
		if s.Proxy != nil {
			c.add(Note, "clients", "the way from clients to the services of mode "+string(s.Mode)+" was not tested", "let their ports pass this host's firewall, and try them from a client")
		}
		for _, listen := range s.Listen {
			if s.Proxy != nil || c.prober == nil {
				break
			}
			c.checkAdmission(s, listen, access.Policy().Gate(s.Name))
			if s.Protocol == config.UDP && oneWay[s.Pool] {
				continue
			}
			reach := "the gateway; --client follows them further"
			if client, named := c.clientFor(listen.Addr); named {
				reach = client.String()
			}
			shown.addOK("clients", "over %s, packets pass both ways between the backends and %s", familyName(listen.Addr), reach)
		}
	}
	doubts := func(f Finding) bool {
		return f.Level == Warning && slices.Contains([]string{"clients", "replies", "routes", "vip", "backend", "addresses"}, f.Check)
	}
	if !c.has(Fault) && !slices.ContainsFunc(c.findings, doubts) {
		c.findings = append(c.findings, shown...)
	}
}

func (c *checker) checkAdmission(s *config.Service, listen config.Listen, gate *acl.Gate) {
	family := familyName(listen.Addr)
	_, served := c.weighted.Load(poolFamily{s.Pool, listen.Addr.Is4()})
	_, other := c.weighted.Load(poolFamily{s.Pool, !listen.Addr.Is4()})
	if !served && (!other || !s.Mode.IsTunnel()) {
		c.add(Fault, "clients", fmt.Sprintf("service %s has no backend with a weight for its %s clients", s.Name, family), "add one to the pool "+s.Pool)
	}
	client, named := c.clientFor(listen.Addr)
	switch verdict, rule := gate.Explain(client); {
	case verdict == acl.Admitted:
	case named:
		c.add(Fault, "clients", fmt.Sprintf("service %s turns the client %s away: %s", s.Name, client, rule), "change the rule, or name a client that may connect")
	default:
		c.add(Warning, "clients", fmt.Sprintf("could not tell whether the access rules of service %s admit any %s client", s.Name, family), nameAClient)
	}
}

// checkVerdict repeats what a running fwd knows and no probe shows, such as drains.
func (c *checker) checkVerdict(s *config.Service) {
	if c.running == nil {
		return
	}
	at := slices.IndexFunc(c.running.Services, func(running admin.Service) bool { return running.Name == s.Name && !running.Removed })
	if at < 0 {
		c.add(Warning, "fwd", "the running fwd has no service "+s.Name, "run `fwd reload`")
		return
	}
	for _, family := range c.running.Services[at].Families {
		for _, reason := range family.Reasons {
			level := Warning
			if reason.State == admin.Failing && reason.Code != "unchecked" {
				level = Fault
			}
			c.addError(level, "clients", fmt.Sprintf("service %s is %s: %s", s.Name, reason.State, reason.Text))
		}
	}
}
