package demo

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/site"
)

const (
	fleetSize   = 3
	connections = 200
	holdTime    = 3 * time.Second
	routeLimit  = 30 * time.Second
)

type fleetDemo struct {
	*demo
	fleet  *site.Fleet
	router *Router
	crowd  *backend.Crowd
}

func (d *demo) playFleet(ctx context.Context, network *lab.Lab, options Options) error {
	fleet, err := site.BuildFleet(network, site.Options{Mode: options.Mode, Queues: 1}, fleetSize, options.Binary)
	if err != nil {
		return err
	}
	d.site, d.fwd, d.client = fleet.Site, fleet.Members[0].Fwd, backend.Client{Host: fleet.Client.Host}
	d.inFleet = true
	f := &fleetDemo{demo: d, fleet: fleet}
	scenes := []func(context.Context) error{f.start, f.showAnycast, f.showDrain, f.showCrash, f.showJoin}
	if options.Keep {
		scenes = append(scenes, d.keep)
	}
	for _, scene := range scenes {
		if err := scene(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (f *fleetDemo) start(ctx context.Context) (err error) {
	f.say(`A network of namespaces, cut off from this machine's own:

   client --- router ---+-- node-1    each runs fwd in mode %s, announces
           (BGP, ECMP)  +-- node-2    the VIP %s by BGP, and shares
                        +-- node-3    its flows with the others
                        +-- three backends`, f.fleet.Mode, f.fleet.VIP[site.IPv4])
	options := RouterOptions{Host: f.fleet.Router.Host, Address: f.fleet.Router.Addrs[site.IPv4], ASN: site.RouterASN, PeerASN: site.FleetASN}
	for _, m := range f.fleet.Members {
		options.Peers = append(options.Peers, m.Addrs[site.IPv4])
	}
	if err := f.fleet.LeaveRoutingToBGP(); err != nil {
		return err
	}
	f.router, err = StartRouter(f.fleet.Lab, options)
	if err != nil {
		return err
	}
	for _, m := range f.fleet.Members {
		if err := f.launch(ctx, m); err != nil {
			return err
		}
	}
	return nil
}

func (f *fleetDemo) launch(ctx context.Context, m *site.Member) error {
	if err := m.Fwd.WriteConfig(f.config(m)); err != nil {
		return err
	}
	return m.Fwd.Start(ctx)
}

func (f *fleetDemo) config(m *site.Member) site.Config {
	config, bgp := f.fleet.MemberConfig(m, site.IPv4), f.fleet.BGP(site.IPv4)
	bgp["hold_time"] = holdTime.String()
	delete(config.Services, "udp-echo")
	config.More = f.fleet.Sharing(m, site.IPv4)
	config.More["bgp"] = bgp
	return config
}

func (f *fleetDemo) showAnycast(ctx context.Context) (err error) {
	f.say("\n1. The router hears the VIP from every node, and spreads connections over them.")
	if err := f.awaitRoute(ctx, f.fleet.Members...); err != nil {
		return err
	}
	f.crowd, err = f.client.Gather(ctx, connections, f.fleet.VIP.Port(site.IPv4, backend.EchoPort))
	if err != nil {
		return err
	}
	f.fleet.Lab.OnClose(func() error { f.crowd.Close(); return nil })
	f.say("   %d connections stay open from here on, and check every byte that is echoed:", connections)
	for _, m := range f.fleet.Members {
		status, err := m.Fwd.Status(ctx)
		if err != nil {
			return err
		}
		opened := 0
		for _, service := range status.Services {
			opened += int(service.FlowsTotal)
		}
		f.say("     %s %4d %s", f.name(m), opened, strings.Repeat("#", opened/requestsABar))
		if opened == 0 {
			return fmt.Errorf("%s got no connection", f.name(m))
		}
	}
	return nil
}

func (f *fleetDemo) showDrain(ctx context.Context) error {
	m := f.fleet.Members[1]
	f.say("\n2. `fwd drain --node` takes %s out, and `fwd enable --node` puts it back.", f.name(m))
	if _, err := m.Fwd.Command(ctx, "drain", "--node"); err != nil {
		return err
	}
	if err := f.survive(ctx, f.fleet.Members[0], f.fleet.Members[2]); err != nil {
		return err
	}
	if _, err := m.Fwd.Command(ctx, "enable", "--node"); err != nil {
		return err
	}
	return f.survive(ctx, f.fleet.Members...)
}

func (f *fleetDemo) showCrash(ctx context.Context) error {
	victim := f.fleet.Members[2]
	f.say("\n3. A backend is added, so hashing alone would misdirect a quarter of the connections")
	f.say("   that change nodes. Then %s loses power; the router's hold time is %s.", f.name(victim), holdTime)
	if _, err := f.fleet.AddBackend(); err != nil {
		return err
	}
	for _, m := range f.fleet.Members {
		if err := m.Fwd.Reload(ctx, f.config(m)); err != nil {
			return err
		}
	}
	if err := victim.Crash(); err != nil {
		return err
	}
	return f.survive(ctx, f.fleet.Members[:2]...)
}

func (f *fleetDemo) showJoin(ctx context.Context) error {
	m := f.fleet.Members[2]
	f.say("\n4. %s starts again, learns the flows from its peers, and only then announces.", f.name(m))
	if err := m.Plug(); err != nil {
		return err
	}
	if err := f.launch(ctx, m); err != nil {
		return err
	}
	defer f.crowd.Close()
	return f.survive(ctx, f.fleet.Members...)
}

func (f *fleetDemo) survive(ctx context.Context, serving ...*site.Member) error {
	if err := f.awaitRoute(ctx, serving...); err != nil {
		return err
	}
	stall, err := f.crowd.Check(ctx)
	if err == nil {
		f.say("   All %d connections go on; the longest wait for an echo was %.2f s.", connections, stall.Seconds())
	}
	return err
}

func (f *fleetDemo) awaitRoute(ctx context.Context, serving ...*site.Member) error {
	since := time.Now()
	if err := lab.Await(ctx, routeLimit, func() error { return f.fleet.CheckRoute(site.IPv4, serving...) }); err != nil {
		return errors.Join(err, f.router.Err())
	}
	var names []string
	for _, m := range serving {
		names = append(names, f.name(m))
	}
	f.say("   After %.1f s the router's kernel sends the VIP to %s.", time.Since(since).Seconds(), strings.Join(names, ", "))
	return nil
}

func (f *fleetDemo) name(m *site.Member) string {
	return fmt.Sprint("node-", slices.Index(f.fleet.Members, m)+1)
}
