package demo

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/site"
)

const (
	requests        = 300
	requestsPerMark = 5
	downloadMB      = 60
	beforeReloadMB  = 20 // MB; the rest is more than socket buffers can hide
	megabyte        = 1_000_000
	stateTimeout    = 15 * time.Second
	downloadTimeout = 2 * time.Minute
)

func (d *demo) showBalancing(ctx context.Context) error {
	d.printLine("\n1. Requests to the VIP are spread over the backends.")
	for _, family := range site.Families {
		id, err := d.client.Identify(ctx, d.vip(family))
		if err != nil {
			return err
		}
		d.printLine("   GET http://%s/ -> %s", d.vip(family), id)
	}
	return d.showDistribution(ctx, d.site.Backends)
}

func (d *demo) showReload(ctx context.Context) error {
	d.printLine("\n2. A reload breaks no connection.")
	ctx, cancel := context.WithTimeout(ctx, downloadTimeout)
	defer cancel()
	download, err := d.client.StartDownload(ctx, d.vip(site.IPv4), 1, downloadMB*megabyte)
	if err != nil {
		return err
	}
	if err := download.Advance(beforeReloadMB * megabyte); err != nil {
		return err
	}
	d.printLine("   %d MB into a download of %d MB from %s, it is taken out of the file.", beforeReloadMB, downloadMB, download.Name)
	others := d.without(d.site.Backend(download.Name))
	if err := d.fwd.Reload(ctx, d.config(others)); err != nil {
		return err
	}
	if err := d.showDistribution(ctx, others); err != nil {
		return err
	}
	if err := download.Finish(); err != nil {
		return err
	}
	d.printLine("   The download finished on %s with the right SHA-256. Another reload puts it back.", download.Name)
	if err := d.fwd.Reload(ctx, d.config(d.site.Backends)); err != nil {
		return err
	}
	return d.awaitState(ctx, "up", d.site.Backends...)
}

func (d *demo) showFailure(ctx context.Context) error {
	d.printLine("\n3. Health checks route around a backend that dies, and take it back.")
	victim := d.site.Backends[1]
	victim.Server.Kill()
	if err := d.showStateChange(ctx, victim, "crashed", "down"); err != nil {
		return err
	}
	if err := d.showDistribution(ctx, d.without(victim)); err != nil {
		return err
	}
	if err := victim.Server.Start(); err != nil {
		return err
	}
	if err := d.showStateChange(ctx, victim, "restarted", "up"); err != nil {
		return err
	}
	return d.showDistribution(ctx, d.site.Backends)
}

func (d *demo) showStateChange(ctx context.Context, b *site.Backend, event, state string) error {
	since := time.Now()
	if err := d.awaitState(ctx, state, b); err != nil {
		return err
	}
	d.printLine("   %s %s; fwd marked it %s after %.1f s.", b.Name, event, state, time.Since(since).Seconds())
	return nil
}

// showDistribution prints a histogram of requests by backend. It fails unless
// exactly the serving backends share them.
func (d *demo) showDistribution(ctx context.Context, serving []*site.Backend) error {
	counts, err := d.client.CountByBackend(ctx, d.vip(site.IPv4), requests)
	if err != nil {
		return err
	}
	d.printLine("   %d new connections, none failed:", requests)
	for _, b := range d.site.Backends {
		count := counts[b.Name]
		d.printLine("     %s", strings.TrimSpace(fmt.Sprintf("%s %4d %s", b.Name, count, strings.Repeat("#", count/requestsPerMark))))
		switch serves := slices.Contains(serving, b); {
		case !serves && count > 0:
			return fmt.Errorf("%s should get no request, but got %d", b.Name, count)
		case serves && count < requests/len(serving)/2:
			return fmt.Errorf("%s got %d of %d requests, less than half its share", b.Name, count, requests)
		}
	}
	return nil
}

func (d *demo) awaitState(ctx context.Context, state string, backends ...*site.Backend) error {
	for _, name := range site.Addresses(backends, site.Families...) {
		if _, err := d.fwd.AwaitState(ctx, stateTimeout, name, state); err != nil {
			return err
		}
	}
	return nil
}

func (d *demo) without(b *site.Backend) []*site.Backend {
	return slices.DeleteFunc(slices.Clone(d.site.Backends), func(other *site.Backend) bool { return other == b })
}

func (d *demo) vip(family site.Family) netip.AddrPort {
	return d.site.VIP.Port(family, backend.HTTPPort)
}
