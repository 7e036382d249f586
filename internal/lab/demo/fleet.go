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
	fleetSize    = 3
	connections  = 200
	holdTime     = 3 * time.Second
	routeTimeout = 30 * time.Second
)

type fleetDemo struct {
	*demo
	fleet  *site.Fleet
	router *bgpRouter
	conns  *backend.BusyConns
}

func (d *demo) runFleet(ctx context.Context, network *lab.Lab, options Options) error {
	fleet, err := site.BuildFleet(network, site.Options{Mode: options.Mode, Queues: 1}, fleetSize, options.Binary)
	if err != nil {
		return err
	}
	d.site, d.fwd, d.client = fleet.Site, fleet.Members[0].Fwd, backend.Client{Host: fleet.Client.Host}
	d.inFleet = true
	f := &fleetDemo{demo: d, fleet: fleet}
	steps := []func(context.Context) error{f.start, f.showAnycast, f.showDrain, f.showCrash, f.showJoin}
	if options.Keep {
		steps = append(steps, d.stayUp)
	}
	for _, step := range steps {
		if err := step(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (f *fleetDemo) start(ctx context.Context) (err error) {
	f.printLine(`A network of namespaces, cut off from this machine's own:

   client --- router ---+-- node-1    each runs fwd in mode %s, announces
           (BGP, ECMP)  +-- node-2    the VIP %s by BGP, and shares
                        +-- node-3    its flows with the others
                        +-- three backends`, f.fleet.Mode, f.fleet.VIP[site.IPv4])
	if err := f.fleet.LeaveRoutingToBGP(); err != nil {
		return err
	}
	f.router, err = startRouter(f.fleet)
	if err != nil {
		return err
	}
	for _, m := range f.fleet.Members {
		if err := m.Fwd.StartWith(ctx, f.config(m)); err != nil {
			return err
		}
	}
	return nil
}

func (f *fleetDemo) config(m *site.Member) site.Config {
	config, bgp := f.fleet.MemberConfig(m, site.IPv4), f.fleet.BGPSection(site.IPv4)
	bgp["hold_time"] = holdTime.String()
	delete(config.Services, "udp-echo")
	config.Extra = f.fleet.FleetSection(m, site.IPv4)
	config.Extra["bgp"] = bgp
	return config
}

func (f *fleetDemo) showAnycast(ctx context.Context) (err error) {
	f.printLine("\n1. The router hears the VIP from every node, and spreads connections over them.")
	if err := f.awaitRoute(ctx, f.fleet.Members...); err != nil {
		return err
	}
	f.conns, err = f.client.OpenBusyConns(ctx, connections, f.fleet.VIP.Port(site.IPv4, backend.EchoPort))
	if err != nil {
		return err
	}
	f.fleet.Lab.OnClose(func() error { f.conns.Close(); return nil })
	f.printLine("   %d connections stay open from here on, and check every byte that is echoed:", connections)
	for _, m := range f.fleet.Members {
		status, err := m.Fwd.Status(ctx)
		if err != nil {
			return err
		}
		opened := 0
		for _, service := range status.Services {
			opened += int(service.FlowsTotal)
		}
		f.printLine("     %s %4d %s", f.name(m), opened, strings.Repeat("#", opened/requestsPerMark))
		if opened == 0 {
			return fmt.Errorf("%s got no connection", f.name(m))
		}
	}
	return nil
}

func (f *fleetDemo) showDrain(ctx context.Context) error {
	m := f.fleet.Members[1]
	f.printLine("\n2. `fwd drain --node` takes %s out, and `fwd enable --node` puts it back.", f.name(m))
	if _, err := m.Fwd.Command(ctx, "drain", "--node"); err != nil {
		return err
	}
	if err := f.checkConnections(ctx, f.fleet.Members[0], f.fleet.Members[2]); err != nil {
		return err
	}
	if _, err := m.Fwd.Command(ctx, "enable", "--node"); err != nil {
		return err
	}
	return f.checkConnections(ctx, f.fleet.Members...)
}

func (f *fleetDemo) showCrash(ctx context.Context) error {
	victim := f.fleet.Members[2]
	f.printLine("\n3. A backend is added, so hashing alone would misdirect a quarter of the connections")
	f.printLine("   that change nodes. Then %s loses power; the router's hold time is %s.", f.name(victim), holdTime)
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
	return f.checkConnections(ctx, f.fleet.Members[:2]...)
}

func (f *fleetDemo) showJoin(ctx context.Context) error {
	m := f.fleet.Members[2]
	f.printLine("\n4. %s starts again, learns the flows from its peers, and only then announces.", f.name(m))
	if err := m.Plug(); err != nil {
		return err
	}
	if err := m.Fwd.StartWith(ctx, f.config(m)); err != nil {
		return err
	}
	defer f.conns.Close()
	return f.checkConnections(ctx, f.fleet.Members...)
}

func (f *fleetDemo) checkConnections(ctx context.Context, serving ...*site.Member) error {
	if err := f.awaitRoute(ctx, serving...); err != nil {
		return err
	}
	stall, err := f.conns.Check(ctx)
	if err == nil {
		f.printLine("   All %d connections go on; the longest wait for an echo was %.2f s.", connections, stall.Seconds())
	}
	return err
}

func (f *fleetDemo) awaitRoute(ctx context.Context, serving ...*site.Member) error {
	since := time.Now()
	if err := lab.Await(ctx, routeTimeout, func() error { return f.fleet.CheckRoute(site.IPv4, serving...) }); err != nil {
		return errors.Join(err, f.router.lastError())
	}
	var names []string
	for _, m := range serving {
		names = append(names, f.name(m))
	}
	f.printLine("   After %.1f s the router's kernel sends the VIP to %s.", time.Since(since).Seconds(), strings.Join(names, ", "))
	return nil
}

func (f *fleetDemo) name(m *site.Member) string {
	return fmt.Sprint("node-", slices.Index(f.fleet.Members, m)+1)
}
