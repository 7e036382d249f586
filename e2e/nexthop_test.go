package e2e

import (
	"errors"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

func TestBackendMACChangeIsDetected(t *testing.T) {
	each(t, site.Modes, site.Options{Backends: 1}, func(_ *testing.T, r *rig) { r.expectNewMACFound(r.nextHop()) })
}

func TestGatewayMACChangeIsDetected(t *testing.T) {
	each(t, natModes, site.Options{TwoArmed: true}, func(_ *testing.T, r *rig) { r.expectNewMACFound(r.Router.Host) })
}

// nextHop is the host to which the balancer sends the first backend's frames.
func (r *rig) nextHop() *lab.Host {
	if r.Mode.Tunnel() {
		return r.Gateway.Host
	}
	return r.Backends[0].Host
}

func (r *rig) expectNewMACFound(host *lab.Host) {
	const refresh, grace = time.Second, 5 * time.Second
	r.config.Dataplane["neighbor_refresh"] = refresh.String()
	r.start()
	flow := r.open("tcp", r.echo())
	r.expectAlive(flow)

	r.changeMACSilently(host)
	changed := time.Now()
	r.check(lab.Await(r.t.Context(), refresh+grace, r.tryUDPEcho))
	r.t.Logf("found after %s", time.Since(changed).Round(time.Millisecond))
	r.expectAlive(flow)
}

func (r *rig) changeMACSilently(host *lab.Host) {
	// A host forgets its neighbours along with its MAC, and asking for them
	// again would give the new one away.
	r.check(host.WithLink(site.FirstLink, func(link netlink.Link) error {
		known, err := netlink.NeighList(link.Attrs().Index, netlink.FAMILY_ALL)
		err = errors.Join(err, host.SetMAC(site.FirstLink, r.Lab.NewMAC()))
		for _, neighbour := range known {
			if neighbour.HardwareAddr != nil && !neighbour.IP.IsMulticast() {
				neighbour.State = netlink.NUD_PERMANENT
				err = errors.Join(err, netlink.NeighSet(&neighbour))
			}
		}
		return err
	}))
}

func TestRouteChangeIsFollowed(t *testing.T) {
	each(t, natModes, site.Options{}, func(t *testing.T, r *rig) {
		detour, err := r.AddNode("detour", r.Front, site.ServerNet, 3)
		r.check(err)
		r.check(detour.Route(site.AnyNet, r.Router.Addrs))
		r.start()
		flow := r.open("tcp", r.echo())

		// The detour does not forward yet, so silence shows that replies take it.
		r.check(r.Balancer.Route(site.ClientNet, detour.Addrs))
		labtest.Eventually(t, func() error {
			if r.tryUDPEcho() == nil {
				return errors.New("replies still take the old route")
			}
			return nil
		})
		r.check(detour.EnableForwarding())
		r.expectAlive(flow)
		r.transfer(r.web(), megabyte)

		r.check(detour.SetDown(site.FirstLink))
		r.check(r.Balancer.Route(site.ClientNet, r.Router.Addrs))
		r.expectAlive(flow)
	})
}

func TestFullNATReachesABackendBehindARouter(t *testing.T) {
	each(t, []site.Mode{site.FullNAT}, site.Options{}, func(t *testing.T, r *rig) {
		r.startServer(r.Client.Host) // the only host beyond the router
		r.pool()["backends"] = r.Client.Addrs.Strings(r.family)
		r.start()
		if id := r.identify(r.web()); id.Name != r.Client.Name || id.Client.Addr() != r.SNAT[r.family] {
			t.Errorf("%s, want it to be %s and see %s", id, r.Client.Name, r.SNAT[r.family])
		}
		r.transfer(r.web(), megabyte)
	})
}

func TestPulledCableIsSurvived(t *testing.T) {
	eachMode(t, func(_ *testing.T, r *rig) {
		port := r.Balancer.Port
		r.expectOutageSurvived(func() { r.check(port.Host.SetDown(port.Name)) }, func() { r.check(port.Host.SetUp(port.Name)) })
	})
}

func TestLinkDownAndUpIsSurvived(t *testing.T) {
	eachMode(t, func(_ *testing.T, r *rig) {
		// The kernel drops a link's IPv6 addresses with it. The test puts
		// back what a network manager would; the VIPs are fwd's to put back.
		r.expectOutageSurvived(func() { r.check(r.Balancer.SetDown(site.FirstLink)) }, func() { r.configureBalancer(site.FirstLink) })
	})
}

func (r *rig) expectOutageSurvived(begin, end func()) {
	r.start()
	flow := r.open("tcp", r.at(r.OnLinkVIP, backend.EchoPort))
	download, err := r.client.StartDownload(r.boundedContext(), r.web(), 1, 20*megabyte)
	r.check(err)
	r.check(download.Advance(megabyte))

	begin()
	r.awaitStatus("the link down", func(s admin.Status) bool { return !s.Interfaces[0].Up })
	if r.tryUDPEcho() == nil {
		r.t.Fatal("traffic passed a link that is down")
	}
	r.flushOnLinkVIPNeighbour()
	end()

	r.awaitStatus("the link up", func(s admin.Status) bool { return s.Interfaces[0].Up })
	r.expectAlive(flow)
	r.check(download.Finish())
	r.identify(r.at(r.OnLinkVIP, backend.HTTPPort))
}
