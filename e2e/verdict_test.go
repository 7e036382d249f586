package e2e

import (
	"fmt"
	"slices"
	"testing"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

func hasReason(node admin.Node, code string) bool {
	return slices.ContainsFunc(node.Reasons, func(reason admin.Reason) bool { return reason.Code == code })
}

// awaitVerdict waits until the node has a state and a reason, and checks that `fwd ready` and
// /readyz agree.
func (r *rig) awaitVerdict(state admin.State, code string) {
	r.t.Helper()
	labtest.Eventually(r.t, func() error {
		node := r.status().Node
		_, command := r.fwd.Command(r.t.Context(), "ready")
		probe, err := fetch(r.t.Context(), adminTransport(r.fwd), "http://localhost/readyz")
		r.check(err)
		if node.State != state || code != "" && !hasReason(node, code) || (command == nil) != node.Ready || (probe == "ok\n") != node.Ready {
			return fmt.Errorf("want %s %s; the status has %+v, fwd ready %v, and /readyz %v", state, code, node, command, probe) //nolint:errorlint // it may be nil
		}
		return nil
	})
}

func TestVerdictFollowsTheLinks(t *testing.T) {
	withoutOffload(t)
	r := newRig(t, site.Options{Mode: site.NAT, TwoArmed: true, Backends: 1, Queues: 1}, site.IPv4)
	r.start()
	r.awaitVerdict(admin.Serving, "")
	front, back := r.Interfaces()[0], r.Interfaces()[1]

	r.ip(r.Balancer.Host, "link set "+front+" down")
	r.awaitVerdict(admin.Degraded, "link_down")
	r.ip(r.Balancer.Host, "link set "+back+" down")
	r.awaitVerdict(admin.Failing, "link_down")
	t.Log("the link that is up leads to no backend")
	r.ip(r.Balancer.Host, "link set "+front+" up")
	r.awaitVerdict(admin.Failing, "no_route")
	r.ip(r.Balancer.Host, "link set "+back+" up")
	r.awaitVerdict(admin.Serving, "")
}

func TestVerdictFailsOnlyTheFamilyWhoseAddressIsLost(t *testing.T) {
	withoutOffload(t)
	r := newRig(t, site.Options{Mode: site.IPIP, Backends: 1, Queues: 1}, site.IPv4)
	listen := []string{r.web().String(), r.VIP.Port(site.IPv6, backend.HTTPPort).String()}
	r.config.Services = map[string]site.Keys{"web": {"mode": "ipip", "pool": site.Pool, "listen": listen}}
	r.start()
	r.awaitVerdict(admin.Serving, "")

	r.check(r.Balancer.Sysctl("net.ipv6.conf.all.disable_ipv6=1"))
	r.awaitVerdict(admin.Degraded, "address_not_held")
	s := r.status()
	if families := s.Services[0].Families; families[0].State != admin.Serving || families[1].State != admin.Failing || !hasReason(s.Node, "host_mismatch") {
		t.Errorf("%+v, %+v", families, s.Node)
	}
	r.identify(r.web())
	r.check(r.Balancer.Sysctl("net.ipv6.conf.all.disable_ipv6=0"))
	r.awaitVerdict(admin.Serving, "")
}

func TestAnycastKeepsAPoolInPanicAnnounced(t *testing.T) {
	r := newFleetRig(t, site.Options{Mode: site.DSR, Backends: 1}, 1, site.Families...)
	r.startBIRD("")
	node := r.Members[0]
	r.configs[node].Pools[site.Pool]["health"], r.configs[node].Pools[site.Pool]["panic_threshold"] = healthzCheck(), 50
	r.Backends[0].Server.SetHealthy(false)
	r.start(node)
	r.awaitRoutes(node)
	// Until the sessions are known to be up, they are the first reason.
	r.awaitStatus(node, "panic", func(s admin.Status) bool { return s.Node.State == admin.Degraded && s.Node.Reasons[0].Code == "panic" })
	for _, family := range site.Families {
		_, err := r.client.Identify(t.Context(), r.VIP.Port(family, backend.HTTPPort))
		r.check(err)
	}
	expectText(t, r.command(node, "ready"), "degraded", "panic")
}
