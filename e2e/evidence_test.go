package e2e

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// tryHandshakes has some clients try the web service at once, and give up soon.
func (r *rig) tryHandshakes(clients int) {
	ctx, cancel := context.WithTimeout(r.t.Context(), 300*time.Millisecond)
	defer cancel()
	var trying sync.WaitGroup
	for range clients {
		trying.Go(func() {
			if conn, err := r.Client.Dial(ctx, "tcp", r.web().String()); err == nil {
				conn.Close()
			}
		})
	}
	trying.Wait()
}

func isJudged(s admin.Service, state admin.State, code, text string) error {
	if s.State != state || !slices.ContainsFunc(s.Families[0].Reasons, func(r admin.Reason) bool { return r.Code == code && strings.Contains(r.Text, text) }) {
		return fmt.Errorf("want %s by %s %q, got %+v", state, code, text, s.ServiceVerdict)
	}
	return nil
}

func (r *rig) awaitEvidence(state admin.State, code, text string) {
	r.t.Helper()
	labtest.Eventually(r.t, func() error {
		r.tryHandshakes(8)
		return isJudged(r.serviceStatus("http"), state, code, text)
	})
	if node := r.status().Node; !node.Ready || node.State != admin.Degraded {
		r.t.Errorf("the node is %+v", node)
	}
}

// breakBackend makes the usual mistake of the mode, which no health check sees.
func (r *rig) breakBackend(b *site.Backend) (mend func()) {
	if r.Mode.Direct() {
		vip, err := netlink.ParseAddr(r.VIP.HostPrefixes()[r.family].String())
		r.check(err)
		r.check(b.WithLink("lo", func(link netlink.Link) error { return netlink.AddrDel(link, vip) }))
		return func() { r.check(b.WithLink("lo", func(link netlink.Link) error { return netlink.AddrAdd(link, vip) })) }
	}
	rule := fmt.Sprintf("%s saddr != %s tcp dport 80 drop", [...]string{"ip", "ip6"}[r.family], r.Balancer.Addrs[r.family])
	r.run(b.Host, "nft", "add table inet f { chain in { type filter hook input priority 0; "+rule+"; }; }")
	return func() { r.run(b.Host, "nft", "delete table inet f") }
}

func TestHandshakesThatNeverCompleteAreShown(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		mode   site.Mode
		family site.Family
		keys   site.Keys
		cause  string
	}{
		"nat":       {site.NAT, site.IPv4, nil, "route to the clients bypasses"},
		"fullnat":   {site.FullNAT, site.IPv6, nil, "firewall drops the snat address"},
		"cookies":   {site.FullNAT, site.IPv4, site.Keys{"syn_proxy": "on"}, "firewall drops the snat address"},
		"dsr":       {site.DSR, site.IPv4, nil, "not set up for dsr"},
		"gue":       {site.GUE, site.IPv6, nil, "not set up for gue"},
		"untracked": {site.IPIP, site.IPv4, site.Keys{"tracking": "on_change"}, "not set up for ipip"},
	} {
		t.Run(name, func(t *testing.T) {
			if name != "untracked" {
				withoutOffload(t) // handshakes are the workers' business
			}
			r := newRig(t, site.Options{Mode: c.mode, Backends: 2, Queues: 1}, c.family)
			for key, value := range c.keys {
				r.config.Services["http"][key] = value
			}
			if !c.mode.Direct() {
				r.pool()["passive"] = false
			}
			r.pool()["health"], r.config.Dataplane["timeouts"] = healthzCheck(), site.Keys{"half_open": "1s"}
			mendFirst, mendSecond := r.breakBackend(r.Backends[0]), r.breakBackend(r.Backends[1])
			r.startAndAwaitChecks()
			r.awaitEvidence(admin.Failing, "handshakes_fail", c.cause)
			if top, _, _ := strings.Cut(r.command("status"), "config"); !strings.Contains(strings.Join(strings.Fields(top), " "), c.cause) {
				t.Errorf("the status begins with:\n%s", top)
			}

			mendSecond()
			r.awaitEvidence(admin.Degraded, "backend_handshakes_fail", r.backendName(r.Backends[0])+" of pool")
			broken, well, service := r.backendStatus(r.Backends[0]), r.backendStatus(r.Backends[1]), r.serviceStatus("http")
			if !strings.Contains(broken.Problem, c.cause) || well.Problem != "" || broken.State != "up" {
				t.Errorf("the backends are %+v and %+v", broken, well)
			}
			if name != "untracked" && (broken.Handshakes.Completed > 0 || broken.Handshakes.Failed == 0 || well.Handshakes.Completed == 0 || service.Handshakes.Failed < broken.Handshakes.Failed) {
				t.Errorf("the counts are %+v, %+v and %+v", broken.Handshakes, well.Handshakes, service.Handshakes)
			}

			mendFirst()
			r.awaitStatus("all well", func(s admin.Status) bool { r.tryHandshakes(8); return s.Node.State == admin.Serving })
		})
	}
}

func TestAServiceThatTurnsEverybodyAwayIsFailing(t *testing.T) {
	withoutOffload(t)
	r := newPoolRig(t, site.DSR, site.IPv4, 1)
	r.pool()["backends"] = []site.Keys{{"address": r.backendName(r.Backends[0]), "max_connections": 1}}
	r.start()
	flow := r.open("tcp", r.echo())
	r.awaitEvidence(admin.Failing, "turning_away", "every backend is at its max_connections")
	if s := r.serviceStatus("http"); s.TurnedAway < 8 {
		t.Errorf("%d were turned away", s.TurnedAway)
	}
	flow.Close()
	r.awaitEvidence(admin.Degraded, "turning_away", "some new clients")
}

func TestAnHTTPServiceThatServesNobodyIsFailing(t *testing.T) {
	n := newHTTPNode(t)
	serveHTTP(t, n.host, "127.0.0.1:8092", http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusInternalServerError) }))
	n.start(`
pools: {closed: {backends: "127.0.0.1:8091", http: {retries: {attempts: 1}}}, sick: {backends: "127.0.0.1:8092"}}
services:
  a: {listen: "127.0.0.1:8080", mode: http, pool: closed}
  b: {listen: "127.0.0.1:8081", mode: http, pool: sick, routes: [{match: {path: /old}, respond: {status: 503}}]}
  c: {listen: "127.0.0.1:8082", mode: http, pool: sick, max_connections: 1}
  d: {listen: "127.0.0.1:8083", mode: http, routes: [{respond: {status: 503}}]}`)
	held, err := n.host.Dial(t.Context(), "tcp", "127.0.0.1:8082")
	n.check(err)
	defer held.Close()
	labtest.Eventually(t, func() error {
		for port := 8080; port <= 8083; port++ {
			_, _ = fetch(t.Context(), transportOn(n.host), fmt.Sprintf("http://127.0.0.1:%d/", port))
		}
		s := n.status().Services
		return errors.Join(isJudged(s[0], admin.Failing, "requests_fail", "cannot connect"), isJudged(s[1], admin.Failing, "requests_fail", "the backends answer so"),
			isJudged(s[2], admin.Failing, "turning_away", "the service is at its max_connections"))
	})
	if s := n.status(); s.Services[3].State != admin.Serving || !s.Node.Ready {
		t.Errorf("a planned 503 is %s, and the node %+v", s.Services[3].State, s.Node)
	}
}
