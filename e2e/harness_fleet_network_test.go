package e2e

import (
	"errors"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// fleetNetwork changes the routes around a fleet.
type fleetNetwork struct{ *site.Fleet }

// RouteVIPsTo replaces the router's route to the VIPs by an ECMP route to these members.
func (f fleetNetwork) RouteVIPsTo(members ...*site.Member) error {
	if len(members) == 0 {
		return errors.New("a route needs a member")
	}
	for _, family := range site.Families {
		if err := f.Router.SetRoute(site.VIPNet[family], site.MemberAddrs(members, family)...); err != nil {
			return err
		}
	}
	return nil
}

// RouteRepliesVia sends the replies of nat backends to an address on ServerNet.
func (f fleetNetwork) RouteRepliesVia(via site.Addrs) (err error) {
	for _, b := range f.Backends {
		err = errors.Join(err, b.Route(site.AnyNet, via))
	}
	return err
}

// Partition keeps two members from sending to each other. All else still works.
func (f fleetNetwork) Partition(a, b *site.Member) error {
	return errors.Join(changeLoopbackRoute(a, b, netlink.RouteReplace), changeLoopbackRoute(b, a, netlink.RouteReplace))
}

// Heal undoes Partition.
func (f fleetNetwork) Heal(a, b *site.Member) error {
	return errors.Join(changeLoopbackRoute(a, b, netlink.RouteDel), changeLoopbackRoute(b, a, netlink.RouteDel))
}

// changeLoopbackRoute adds or deletes a route that sends the other member's
// packets to the loopback interface. They vanish there, whereas a blackhole route
// would return an error to the sender.
func changeLoopbackRoute(m, other *site.Member, change func(*netlink.Route) error) error {
	return m.WithLink("lo", func(lo netlink.Link) (err error) {
		for _, prefix := range other.Addrs.HostPrefixes() {
			err = errors.Join(err, change(&netlink.Route{Dst: lab.IPNet(prefix), LinkIndex: lo.Attrs().Index}))
		}
		return err
	})
}

// Servers stand in the balancers' place, to show where the router sends a client.
func TestFleetWiring(t *testing.T) {
	fleet, err := site.BuildFleet(labtest.New(t), site.Options{Mode: site.IPIP, Backends: 1}, 3, "")
	labtest.Check(t, err)
	f := fleetNetwork{fleet}
	for _, m := range f.Members {
		server := backend.NewServer(m.Host)
		labtest.Check(t, m.AddLoopbackVIP(f.VIP))
		labtest.Check(t, server.Start())
		t.Cleanup(func() { server.Kill() })
	}
	for _, members := range [][]*site.Member{f.Members, f.Members[1:], f.Members[2:]} {
		labtest.Check(t, f.RouteVIPsTo(members...))
		for _, family := range site.Families {
			counts, err := backend.Client{Host: f.Client.Host}.CountByBackend(t.Context(), f.VIP.Port(family, backend.HTTPPort), 60)
			if err != nil || len(counts) != len(members) {
				t.Fatalf("%s over %d members: %v, %v", family, len(members), counts, err)
			}
		}
	}

	a, b := f.Members[0], f.Members[1]
	for _, family := range site.Families {
		to := b.Addrs.Port(family, backend.HTTPPort)
		labtest.Check(t, f.Partition(a, b))
		if _, err := (backend.Client{Host: a.Host, Timeout: 100 * time.Millisecond}).Identify(t.Context(), to); err == nil {
			t.Fatalf("%s crosses the partition", family)
		}
		labtest.Check(t, f.Heal(a, b))
		_, err := backend.Client{Host: a.Host}.Identify(t.Context(), to)
		labtest.Check(t, err)
	}
}
