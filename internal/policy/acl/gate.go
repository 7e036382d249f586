// Package acl decides which clients may use a service, and how fast. It works on
// addresses and service names, and knows nothing of packets or requests. Checking a
// client neither allocates nor waits, and is safe from any goroutine.
//
// Start at Gate, in gate.go. A Manager builds the gates from the configuration and
// the run-time blocks. The rate limits start in limit.go.
package acl

import (
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/gaissmai/bart"
)

// Config is what a configuration file says about access.
type Config struct {
	Global    *Rules             // nil: none
	Services  map[string]Service // only those with rules or limits
	GeoIP     *GeoIP             // set if any rules name a country
	Prefixes  int                // in all the lists
	GeoIPFile string             // where GeoIP comes from
}

// Service is one service's own rules and limits.
type Service struct {
	Rules  *Rules // nil: none
	Limits Limits
}

// Policy is one version of the rules and blocks. It is immutable, except for its token buckets.
type Policy struct {
	common *Gate
	gates  map[string]*Gate
}

// Gate returns nil for a service that admits everybody at any rate. A service
// that the file does not have is subject to the blocks and the global rules.
func (p *Policy) Gate(service string) *Gate {
	if gate := p.gates[service]; gate != nil {
		return gate
	}
	return p.common
}

// Common is the gate of the blocks and the global rules alone.
func (p *Policy) Common() *Gate { return p.common }

// Gate checks one service's clients. A nil Gate admits all.
type Gate struct {
	blocks         *bart.Table[Block] // nil: none
	global, own    *Rules
	geoIP          *GeoIP
	flows, packets *limiter
	bandwidth      *limiter
	service        string
	previous       *Gate // must admit the client too; nil: none
}

// RulesOnly returns the gate without its blocks and limits, so that it can be kept
// after its policy is replaced.
func (g *Gate) RulesOnly() *Gate {
	if g == nil || g.global == nil && g.own == nil {
		return nil
	}
	return &Gate{global: g.global, own: g.own, geoIP: g.geoIP, service: g.service}
}

// WithPrevious returns a gate that also refuses the clients that previous refuses.
func (g *Gate) WithPrevious(previous *Gate) *Gate {
	if previous == nil {
		return g
	}
	var both Gate
	if g != nil {
		both = *g
	}
	both.previous = previous
	return &both
}

// canonical removes the IPv4 mapping and zone that a socket may add to an address.
func canonical(client netip.Addr) netip.Addr { return client.Unmap().WithZone("") }

// Blocks reports whether a run-time block covers the address.
func (g *Gate) Blocks(client netip.Addr) bool {
	return g != nil && g.blocks != nil && g.blocks.Contains(canonical(client))
}

// Check applies the blocks, the global rules and the service's own. A client
// must pass all three. It counts nothing.
func (g *Gate) Check(client netip.Addr) Verdict {
	if g == nil {
		return Admitted
	}
	client = canonical(client)
	if g.Blocks(client) {
		return Blocked
	}
	if verdict := g.global.find(client, g.geoIP).verdict; verdict != Admitted {
		return verdict
	}
	if verdict := g.own.find(client, g.geoIP).verdict; verdict != Admitted || g.previous == nil {
		return verdict
	}
	return g.previous.Check(client)
}

// Explain is Check, and also describes the rules that decided. It allocates.
func (g *Gate) Explain(client netip.Addr) (verdict Verdict, rule string) {
	const noRule = "no rule applies"
	if g == nil {
		return Admitted, noRule
	}
	client = canonical(client)
	if g.Blocks(client) {
		block, _ := g.blocks.Lookup(client)
		if block.Until.IsZero() {
			return Blocked, "block " + block.Prefix.String()
		}
		return Blocked, "block " + block.Prefix.String() + " until " + block.Until.UTC().Format(time.RFC3339)
	}
	global, own := g.global.find(client, g.geoIP), g.own.find(client, g.geoIP)
	rules := []string{global.describe(client, "for all services"), own.describe(client, "for service "+g.service)}
	switch {
	case global.verdict != Admitted:
		return global.verdict, rules[0]
	case own.verdict != Admitted:
		return own.verdict, rules[1]
	case g.previous.Check(client) != Admitted:
		return g.previous.Explain(client)
	}
	rules = slices.DeleteFunc(rules, func(rule string) bool { return rule == "" })
	if len(rules) == 0 {
		return Admitted, noRule
	}
	return Admitted, strings.Join(rules, ", and ")
}
