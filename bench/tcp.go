package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"example.com/fwd/bench/internal/report"
	"example.com/fwd/bench/internal/rig"
	"example.com/fwd/bench/internal/stream"
)

const tcpCase = "one backend"

// tcpTurn is all that one contender's turn measures.
type tcpTurn struct {
	p50, p99    float64 // microseconds
	connections float64 // a second
	failed      int64
	bits        float64 // a second; zero without iperf3
}

// tcp measures what a client sees.
func (b *bench) tcp(ctx context.Context, table *report.Table) error {
	rounds, length := b.longTurns()
	seconds := max(int(length.Seconds()), 1)
	table.Title = "TCP between kernel stacks"
	table.Columns = []report.Column{
		{Key: columnP50, Heading: "round trip p50, µs", Decimals: 1},
		{Key: "p99_us", Heading: "p99, µs", Decimals: 1},
		{Key: columnGbits, Heading: "iperf3 Gbit/s", Decimals: 2},
		{Key: columnConnections, Heading: "connections a second"},
		{Key: "failed_connections", Heading: "failed"},
	}
	table.Method = fmt.Sprintf("A client, a router, the balancer and one backend share this machine's CPUs, joined by veths with default\n"+
		"offloads. Round trips are %d-byte echoes on one connection. iperf3 uploads on one stream; nftables and HAProxy\n"+
		"get its data in pieces of up to 64 KiB, but XDP turns that off, so fwd handles every frame, as nftables\n"+
		"does with no TSO. fwd has `offload: false` unless it is marked default. %d clients at\n"+
		"once each connect, await one echo and reset. Under ipip one more router stands before the backend.\n"+
		"%d rounds of %s, and of %d s for iperf3.",
		stream.MessageSize, stream.Dialers, rounds, length, seconds)

	b.logf("%s: building the sites", table.Name)
	paths, err := b.tcpPaths(ctx, table)
	if err != nil {
		return err
	}
	b.logf("%s: %d rounds of %d contenders", table.Name, rounds, len(paths))
	turns, err := interleave(rounds, paths, func(p *stream.Path) (tcpTurn, error) {
		turn, err := takeTCPTurn(ctx, p, length, seconds)
		if err = noteUnavailable(table, err); err != nil {
			err = fmt.Errorf("%s: %w", p.Name, err)
		}
		return turn, err
	})
	if err != nil {
		return err
	}
	for i, p := range paths {
		addTCPTurns(table.Add(tcpCase, p.Name), turns[i])
	}
	return nil
}

// tcpPaths builds a path for each contender.
func (b *bench) tcpPaths(ctx context.Context, table *report.Table) (paths []*stream.Path, failures error) {
	add := func(p *stream.Path, err error) {
		if err == nil {
			paths = append(paths, p)
		}
		failures = errors.Join(failures, noteUnavailable(table, err))
	}
	for _, mode := range b.modes {
		add(stream.NewFwd(ctx, &b.contenders, rig.FwdOptions{Binary: b.fwd, Mode: mode}))
		add(stream.NewFwd(ctx, &b.contenders, rig.FwdOptions{Binary: b.fwd, Mode: mode, Variant: rig.Default}))
	}
	add(stream.NewNftables(ctx, &b.contenders))
	add(stream.NewNftablesWithoutTSO(ctx, &b.contenders))
	add(stream.NewHAProxy(ctx, &b.contenders))
	return paths, failures
}

func takeTCPTurn(ctx context.Context, p *stream.Path, length time.Duration, seconds int) (turn tcpTurn, err error) {
	trips, err := p.RoundTrips(ctx, length)
	if err != nil {
		return turn, err
	}
	turn.p50, turn.p99 = percentiles(trips)
	turn.connections, turn.failed, err = p.Connections(ctx, length)
	if err != nil {
		return turn, err
	}
	turn.bits, err = p.Throughput(ctx, seconds)
	return turn, err
}

// percentiles are in microseconds.
func percentiles(times []time.Duration) (p50, p99 float64) {
	sorted := make([]float64, len(times))
	for i, t := range times {
		sorted[i] = float64(t) / float64(time.Microsecond)
	}
	slices.Sort(sorted)
	return report.Quantile(sorted, 0.5), report.Quantile(sorted, 0.99)
}

func addTCPTurns(figures map[string]report.Figure, turns []tcpTurn) {
	figures[columnP50] = figureOf(turns, func(t tcpTurn) float64 { return t.p50 })
	figures["p99_us"] = figureOf(turns, func(t tcpTurn) float64 { return t.p99 })
	figures[columnConnections] = figureOf(turns, func(t tcpTurn) float64 { return t.connections })
	if turns[0].bits > 0 {
		figures[columnGbits] = figureOf(turns, func(t tcpTurn) float64 { return t.bits / 1e9 })
	}
	var failed int64
	for _, t := range turns {
		failed += t.failed
	}
	figures["failed_connections"] = report.Of(float64(failed))
}
