package main

import (
	"context"
	"fmt"
	"slices"

	"example.com/fwd/bench/internal/report"
	"example.com/fwd/bench/internal/web"
)

// http measures what a request costs.
func (b *bench) http(ctx context.Context, table *report.Table) error {
	rounds, length := b.longTurns()
	seconds := max(int(length.Seconds()), 1)
	table.Title = "HTTP requests per CPU-second"
	table.Method = fmt.Sprintf("Each proxy has one CPU; the client and an nginx that answers with 6 bytes, or 1 MiB, share another. On loopback,\n"+
		"without logs. The client is wrk with %d kept HTTP/1.1 connections, or h2load with 8 streams on each of 8 connections,\n"+
		"or with 1,000 new connections a second. TLS is 1.3, with a P-256 certificate, X25519, AES-128-GCM and no resumption.\n"+
		"The backend gets cleartext HTTP/1.1. CPU time is the proxy's own, in the kernel and out of it.\n%d rounds of %d s.",
		web.Connections, rounds, seconds)
	return b.compareProxies(ctx, table, (*web.Testbed).StartProxy, web.Loads, web.Fwd, web.HAProxy, web.Nginx, web.ReverseProxy)
}

// streams measures what bytes and connections cost in mode tcp.
func (b *bench) streams(ctx context.Context, table *report.Table) error {
	rounds, length := b.longTurns()
	table.Title = "Mode tcp: requests per CPU-second"
	table.Method = fmt.Sprintf("Each proxy has one CPU; wrk with %d connections and an nginx share another. On loopback, without logs or TLS.\n"+
		"The proxies pass HTTP requests and their responses on as bytes. Both splice through pipes of 256 KiB.\n"+
		"CPU time is the proxy's own, in the kernel and out of it. %d rounds of %d s.", web.Connections, rounds, max(int(length.Seconds()), 1))
	return b.compareProxies(ctx, table, (*web.Testbed).StartStreamProxy, web.StreamLoads, web.Fwd, web.HAProxy)
}

type proxyStarter func(*web.Testbed, context.Context, string, *web.Server) (*web.Server, error)

func (b *bench) compareProxies(ctx context.Context, table *report.Table, start proxyStarter, loads []web.Load, names ...string) error {
	rounds, length := b.longTurns()
	seconds := max(int(length.Seconds()), 1)
	table.Columns = []report.Column{
		{Key: "requests_per_cpu_second", Heading: "requests per CPU-second"},
		{Key: "of_haproxy", Heading: "of HAProxy", Decimals: 2},
	}
	testbed, err := web.NewTestbed(ctx, &b.contenders, b.cpus, b.fwd)
	if err != nil {
		return err
	}
	backend, err := testbed.StartBackend(ctx)
	if err != nil {
		return err
	}
	var proxies []*web.Server
	for _, name := range names {
		if proxy, err := start(testbed, ctx, name, backend); err == nil {
			proxies = append(proxies, proxy)
		} else if err := noteUnavailable(table, err); err != nil {
			return err
		}
	}
	for _, load := range loads {
		b.logf("%s, %s: %d rounds of %d contenders", table.Name, load.Name, rounds, len(proxies))
		rates, err := interleave(rounds, proxies, func(p *web.Server) (float64, error) { return testbed.Load(ctx, p, load, seconds) })
		if err == nil {
			addHTTPRates(table, load, proxies, rates)
		} else if err := noteUnavailable(table, err); err != nil {
			return err
		}
		// The other two take part only in the first.
		proxies = slices.DeleteFunc(proxies, func(p *web.Server) bool { return p.Name != web.Fwd && p.Name != web.HAProxy })
	}
	return nil
}

func addHTTPRates(table *report.Table, load web.Load, proxies []*web.Server, rates [][]float64) {
	haproxy := slices.IndexFunc(proxies, func(p *web.Server) bool { return p.Name == web.HAProxy })
	for i, p := range proxies {
		figures := table.Add(load.Name, p.Name)
		figures["requests_per_cpu_second"] = report.Of(rates[i]...)
		if haproxy < 0 {
			continue
		}
		ratio := report.Ratio(rates[i], rates[haproxy])
		figures["of_haproxy"] = ratio
		if p.Name == web.Fwd && load.Target > 0 {
			noteTarget(table, fmt.Sprintf("%.2f of HAProxy for %s", load.Target, load.Name), ratio.Median >= load.Target)
		}
	}
}

func noteTarget(table *report.Table, target string, met bool) {
	verdict := report.Missed
	if met {
		verdict = report.Met
	}
	table.Note(fmt.Sprintf("The target of %s is %s.", target, verdict))
}

// idleConnections measures the memory that open connections take.
func (b *bench) idleConnections(ctx context.Context, table *report.Table) error {
	table.Title = "Memory of an idle HTTP connection"
	table.Columns = []report.Column{{Key: "kibibytes", Heading: "KiB", Decimals: 1}}
	table.Method = fmt.Sprintf("A proxy that has just started gets %d connections, one after the other, each with one exchange. The figure is\n"+
		"the growth of its resident memory for each, garbage included, and the kernel's sockets not.", web.IdleConnections)
	testbed, err := web.NewTestbed(ctx, &b.contenders, b.cpus, b.fwd)
	if err != nil {
		return err
	}
	backend, err := testbed.StartIdleBackend()
	if err != nil {
		return err
	}
	for _, c := range []struct {
		web.Idle
		target float64 // in KiB; 0: none
	}{{web.Idle{Name: "HTTP/1.1"}, 6}, {web.Idle{Name: "HTTP/1.1, TLS", TLS: true}, 0}, {web.Idle{Name: "WebSocket", WebSocket: true}, 12}} {
		b.logf("%s: %s", table.Name, c.Name)
		for _, name := range []string{web.Fwd, web.HAProxy} {
			var bytes float64
			proxy, err := testbed.StartProxy(ctx, name, backend)
			if err == nil {
				bytes, err = testbed.MemoryOfIdle(ctx, proxy, c.Idle)
			}
			if err == nil {
				table.Add(c.Name, name)["kibibytes"] = report.Of(bytes / 1024)
			} else if err := noteUnavailable(table, err); err != nil {
				return err
			}
			if err == nil && name == web.Fwd && c.target > 0 {
				noteTarget(table, fmt.Sprintf("%.0f KiB for %s", c.target, c.Name), bytes/1024 <= c.target)
			}
		}
	}
	return nil
}

// hedging measures the latency that hedged requests save, and the load that they add.
func (b *bench) hedging(ctx context.Context, table *report.Table) error {
	const warmUp, each = 20, 120
	rounds, _ := b.longTurns()
	table.Title = "Hedging"
	table.Columns = []report.Column{
		{Key: "p50_ms", Heading: "p50, ms", Decimals: 1},
		{Key: "p99_ms", Heading: "p99, ms", Decimals: 1},
		{Key: "extra_percent", Heading: "extra requests, %", Decimals: 1},
	}
	table.Method = fmt.Sprintf("%d backends take %s to %s for a request, but %s for %d%% of them, at random. %d clients each send\n"+
		"%d requests in turn. Extra requests are counted at the backends. %d rounds.",
		web.Backends, web.BaseLatency, 2*web.BaseLatency, web.StallLatency, web.StallPercent, web.Clients, each, rounds)
	testbed, err := web.NewTestbed(ctx, &b.contenders, b.cpus, b.fwd)
	if err != nil {
		return err
	}
	var hedgers []*web.Hedger
	for _, c := range []struct{ name, hedge string }{{"no hedging", ""}, {"hedge: p95", "p95"}, {"hedge: 25ms", "25ms"}} {
		h, err := testbed.StartHedger(ctx, c.name, c.hedge)
		if err == nil {
			_, err = h.Measure(ctx, warmUp)
		}
		if err != nil {
			return err
		}
		hedgers = append(hedgers, h)
	}
	b.logf("%s: %d rounds of %d contenders", table.Name, rounds, len(hedgers))
	samples, err := interleave(rounds, hedgers, func(h *web.Hedger) (web.Sample, error) { return h.Measure(ctx, each) })
	if err != nil {
		return err
	}
	for i, h := range hedgers {
		figures := table.Add("rare stalls", h.Name)
		figures["p50_ms"] = figureOf(samples[i], func(s web.Sample) float64 { return report.Quantile(s.Milliseconds, 0.5) })
		figures["p99_ms"] = figureOf(samples[i], func(s web.Sample) float64 { return report.Quantile(s.Milliseconds, 0.99) })
		figures["extra_percent"] = figureOf(samples[i], func(s web.Sample) float64 { return 100 * s.Extra })
	}
	return nil
}
