package acl

import (
	"net/netip"
	"slices"
	"time"
)

// These let the XDP program repeat a verdict for other packets than the one that got it.

// Uniform reports whether Check is sure to give a whole range the verdict of one client in it.
func (g *Gate) Uniform(client netip.Addr, clients netip.Prefix) bool {
	if g == nil || clients.IsSingleIP() {
		return true
	}
	if g.blocks != nil && g.blocks.OverlapsPrefix(clients) {
		_, covered := g.blocks.LookupPrefix(clients)
		return covered
	}
	for _, rules := range [...]*Rules{g.global, g.own} {
		match := rules.find(client, g.geoIP)
		if same := rules.uniform(&match, clients, g.geoIP); !same || match.verdict != Admitted {
			return same
		}
	}
	return g.previous.Uniform(client, clients)
}

func (r *Rules) uniform(match *ruleMatch, clients netip.Prefix, geoIP *GeoIP) bool {
	if r == nil {
		return true
	}
	overlaps := func(l *List) bool { return l.entries.OverlapsPrefix(clients) }
	if match.list != nil { // only a longer prefix of the other kind can overrule it
		others := r.Allow
		if match.verdict == Admitted {
			others = r.Deny
		}
		splits := func(l *List) bool { return int(*l.longestOf(clients.Addr())) > clients.Bits() && overlaps(l) }
		return int(match.bits) <= clients.Bits() && !slices.ContainsFunc(others, splits)
	}
	if slices.ContainsFunc(r.Allow, overlaps) || slices.ContainsFunc(r.Deny, overlaps) {
		return false
	}
	if len(r.DenyCountries)+len(r.AllowCountries) == 0 {
		return true
	}
	_, inOneNetwork := geoIP.networks.LookupPrefix(clients) // a database's networks do not nest
	return inOneNetwork || !geoIP.networks.OverlapsPrefix(clients)
}

// LimitsFlows reports whether TakeFlow must see every new flow.
func (g *Gate) LimitsFlows() bool { return g != nil && g.flows != nil }

// maxPenalty bounds the bursts in which a source that floods gets its packets through.
const maxPenalty = 20 * time.Millisecond

// Penalty is for how long a source that a limit per source has just refused can be dropped unseen,
// without losing any of its rate: until its next token, or if it is flooding until it has several.
func (g *Gate) Penalty(client netip.Addr, verdict Verdict, flooding bool, now time.Duration) time.Duration {
	m := g.packets
	if verdict == SourceFlows {
		m = g.flows
	}
	key, rate := sourceKey(client), m.PerSource
	set := m.sources.setOf(key)
	for i := range entriesPerSet {
		if set.keys[i].Load() == key {
			untilFull := fullAt(set.buckets[i].word.Load()) - now
			untilToken := untilFull - time.Duration(rate.Burst-1)*rate.Every
			if flooding {
				untilToken = max(untilToken, min(untilFull/2, maxPenalty))
			}
			return min(untilToken, time.Second)
		}
	}
	return 0
}
