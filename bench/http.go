package main

import (
	"context"
	"fmt"
	"slices"

	"example.com/fwd/bench/internal/report"
	"example.com/fwd/bench/internal/web"
)

// httpTarget is the minimum ratio of fwd's requests per CPU-second to HAProxy's.
const httpTarget = 0.6

// http measures what a request costs.
func (b *bench) http(ctx context.Context, table *report.Table) error {
	rounds, length := b.longTurns()
	seconds := max(int(length.Seconds()), 1)
	table.Title = "HTTP requests per CPU-second"
	table.Columns = []report.Column{
		{Key: "requests_per_cpu_second", Heading: "requests per CPU-second"},
		{Key: "of_haproxy", Heading: "of HAProxy", Decimals: 2},
	}
	table.Method = fmt.Sprintf("Each proxy has one CPU; wrk and an nginx that answers with 6 bytes share another. HTTP/1.1 in cleartext on\n"+
		"loopback, %d kept connections, no logs. CPU time is the proxy's own, in the kernel and out of it.\n%d rounds of %d s.",
		web.Connections, rounds, seconds)
	testbed, err := web.NewTestbed(&b.contenders, b.cpus, b.fwd)
	if err != nil {
		return err
	}
	backend, err := testbed.StartBackend(ctx)
	if err != nil {
		return err
	}
	var proxies []*web.Server
	for _, name := range []string{web.Fwd, web.HAProxy, web.Nginx, web.ReverseProxy} {
		if proxy, err := testbed.StartProxy(ctx, name, backend); err == nil {
			proxies = append(proxies, proxy)
		} else if err := noteUnavailable(table, err); err != nil {
			return err
		}
	}
	b.logf("%s: %d rounds of %d contenders", table.Name, rounds, len(proxies))
	rates, err := interleave(rounds, proxies, func(p *web.Server) (float64, error) { return testbed.Load(ctx, p, seconds) })
	if err != nil {
		return err
	}
	haproxy := slices.IndexFunc(proxies, func(p *web.Server) bool { return p.Name == web.HAProxy })
	for i, p := range proxies {
		figures := table.Add("small GETs", p.Name)
		figures["requests_per_cpu_second"] = report.Of(rates[i]...)
		if haproxy < 0 {
			continue
		}
		ratio := report.Ratio(rates[i], rates[haproxy])
		figures["of_haproxy"] = ratio
		if p.Name == web.Fwd {
			verdict := report.Met
			if ratio.Median < httpTarget {
				verdict = report.Missed
			}
			table.Note(fmt.Sprintf("The target of %.1f of HAProxy is %s.", httpTarget, verdict))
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
	testbed, err := web.NewTestbed(&b.contenders, b.cpus, b.fwd)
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
