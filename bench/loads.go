package main

import (
	"fmt"
	"slices"
	"strings"

	"example.com/fwd/bench/internal/report"
	"example.com/fwd/bench/internal/rig"
	"example.com/fwd/bench/internal/wire"
)

// load is one case of a closed loop.
type load struct {
	wire.Traffic
	flows int
}

func udp(flows int) load { return load{flows: flows} }

func udp6(flows int) load { return load{wire.Traffic{IPv6: true}, flows} }

func loadOf(traffic wire.Traffic, flows int) load {
	if traffic.Kind.AlwaysNew() {
		flows = rig.NewFlows
	}
	return load{traffic, flows}
}

// name names the case in the report.
func (l load) name() string {
	name := map[wire.Kind]string{
		wire.Datagrams: caseName(l.flows), wire.Established: "established TCP, " + caseName(l.flows), wire.Denied: "denied, " + caseName(l.flows),
		wire.ShortFlows: "flows of five packets", wire.SYNFlood: "SYN flood", wire.Cookies: "SYN cookies",
	}[l.Kind]
	if l.IPv6 {
		name += ", IPv6"
	}
	return name
}

func parseTraffic(word string) (wire.Traffic, error) {
	name, ipv6 := strings.CutSuffix(word, "6")
	_, err := oneOf[string](wire.KindNames)(name)
	return wire.Traffic{Kind: wire.Kind(slices.Index(wire.KindNames, name)), IPv6: ipv6}, err
}

// chosenLoads returns those of a section's loads whose kinds -traffic names, in the families and with the flows that were asked for.
func (o *options) chosenLoads(defaults []load) (chosen []load) {
	for _, d := range defaults {
		for _, traffic := range listOr(o.traffic, d.Traffic) {
			isOtherFamily := traffic != d.Traffic && slices.ContainsFunc(defaults, func(l load) bool { return l.Traffic == traffic })
			for _, flows := range o.flowsOr(d.flows) {
				if l := loadOf(traffic, flows); l.Kind == d.Kind && !isOtherFamily && !slices.Contains(chosen, l) {
					chosen = append(chosen, l)
				}
			}
		}
	}
	return chosen
}

// forEachLoad runs a comparison for each of a section's loads that was chosen.
func (b *bench) forEachLoad(table *report.Table, defaults []load, compare func(load) error) error {
	for _, l := range b.chosenLoads(defaults) {
		if err := b.endComparison(table, compare(l)); err != nil {
			return fmt.Errorf("%s: %w", l.name(), err)
		}
	}
	return nil
}
