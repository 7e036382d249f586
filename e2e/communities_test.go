package e2e

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// awaitCommunities waits until FRR's route to an address has exactly these, the large ones last.
func (r *fleetRig) awaitCommunities(addr netip.Addr, want string) {
	r.t.Helper()
	family := site.IPv6
	if addr.Is4() {
		family = site.IPv4
	}
	labtest.Eventually(r.t, func() error {
		route := r.vtysh(fmt.Sprintf("show bgp %s unicast %s", family, addr))
		var got []string
		for _, match := range regexp.MustCompile(`Community: (.*)`).FindAllStringSubmatch(route, -1) {
			got = append(got, match[1])
		}
		if strings.Join(got, " ") != want {
			return fmt.Errorf("the route should have the communities %s:\n%s", want, route)
		}
		return nil
	})
}

// The router has the manual's configuration, at first without its import policy.
func TestServiceCommunitiesWithFRR(t *testing.T) {
	r := newFleetRig(t, site.Options{Mode: site.DSR, Backends: 1}, 1, site.Families...)
	m, apart := r.Members[0], site.VIPNet.Host(77)[site.IPv4]
	sample := r.fleetManualSample("ip prefix-list")
	r.runFRR(regexp.MustCompile(`(?m)^.* route-map .* in\n`).ReplaceAllString(sample, ""))
	r.configs[m].Extra["bgp"] = r.BGPSection(site.Families...)
	r.bgp(m)["communities"] = []string{"65000:1"}
	services := r.configs[m].Services
	services["http"]["communities"] = []string{"65000:1", "65000:80"}
	services["udp-echo"]["communities"] = []string{"65000:80", "65000:7:7"}
	services["apart"] = site.Keys{"listen": apart.String() + ":80", "mode": "dsr", "pool": site.Pool}
	r.start(m)
	sent := func(s admin.Status) bool {
		return slices.EqualFunc(s.BGP.Sessions, []int{2, 1}, func(s admin.BGPSession, routes int) bool { return s.Routes == routes })
	}
	r.awaitStatus(m, "the routes sent", sent)
	expectText(t, r.vtysh("show bgp summary"), "(Policy)")
	r.check(r.checkRoutes())

	r.vtysh("configure", sample)
	r.awaitRoutes(m)
	r.expectRequestsServed()
	for _, vip := range r.VIP {
		r.awaitCommunities(vip, "65000:1 65000:80 65000:7:7")
	}
	r.awaitCommunities(apart, "65000:1")

	changes := r.routeChanges(func() {
		delete(services["udp-echo"], "communities")
		services["apart"]["communities"] = "no-export"
		r.reload(m)
		for _, vip := range r.VIP {
			r.awaitCommunities(vip, "65000:1 65000:80")
		}
		r.awaitCommunities(apart, "65000:1 no-export")
	})
	if slices.ContainsFunc(changes, func(c netlink.RouteUpdate) bool { return c.Type == unix.RTM_DELROUTE }) {
		t.Errorf("a route was withdrawn: %v", changes)
	}
	if established := strings.Count(m.Fwd.Output(), "BGP session established"); established != 2 {
		t.Errorf("two sessions came up %d times", established)
	}
	r.expectRoutesStay(func() {
		_, err := m.Fwd.Upgrade(t.Context())
		r.check(err)
		r.awaitStatus(m, "the routes sent", sent)
	})

	delete(r.configs[m].Extra, "bgp")
	expectFailure(t, m.Fwd.Reload(t.Context(), r.configs[m]), "communities has no effect on a node without bgp")
}
