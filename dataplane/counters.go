package dataplane

import (
	"example.com/fwd/conntrack"
	"example.com/fwd/internal/worker/snapshot"
)

// dropReason is why a frame was dropped.
type dropReason uint8

const (
	noDrop dropReason = iota
	dropMalformed
	dropBadChecksum
	dropSourceRouted
	dropMartian
	dropNoFlow
	dropFlowEnded
	dropNoBackend
	dropBackendsFull
	dropTableFull
	dropSNATExhausted
	dropCookieLimit
	dropNoRoute
	dropTTL
	dropTooBig
	dropFragmentIncomplete
	dropFragmentDuplicate
	dropFragmentOverlap
	dropTXFull
	dropTXFailed
	dropKernelRefused
	dropBlocked
	dropDeniedPrefix
	dropDeniedCountry
	dropUnlisted
	dropSourceFlowLimit
	dropServiceFlowLimit
	dropSourcePacketLimit
	dropServicePacketLimit
	dropBandwidthLimit
	dropPanic
	numDropReasons
)

var dropNames = [numDropReasons]string{
	dropMalformed:          "malformed",
	dropBadChecksum:        "bad_checksum",
	dropSourceRouted:       "source_routed",
	dropMartian:            "martian",
	dropNoFlow:             "no_flow",
	dropFlowEnded:          "flow_ended",
	dropNoBackend:          "no_backend",
	dropBackendsFull:       "backends_full",
	dropTableFull:          "table_full",
	dropSNATExhausted:      "snat_exhausted",
	dropCookieLimit:        "syn_cookie_limit",
	dropNoRoute:            "no_route",
	dropTTL:                "ttl_exceeded",
	dropTooBig:             "too_big",
	dropFragmentIncomplete: "fragment_incomplete",
	dropFragmentDuplicate:  "fragment_duplicate",
	dropFragmentOverlap:    "fragment_overlap",
	dropTXFull:             "tx_ring_full",
	dropTXFailed:           "tx_failed",
	dropKernelRefused:      "kernel_refused",
	dropPanic:              "panic",

	dropBlocked:            "blocked",
	dropDeniedPrefix:       "denied_prefix",
	dropDeniedCountry:      "denied_country",
	dropUnlisted:           "denied_unlisted",
	dropSourceFlowLimit:    "source_flow_limit",
	dropServiceFlowLimit:   "service_flow_limit",
	dropSourcePacketLimit:  "source_packet_limit",
	dropServicePacketLimit: "service_packet_limit",
	dropBandwidthLimit:     "bandwidth_limit",
}

// event is something notable that is not a drop.
type event uint8

const (
	eventViaKernel event = iota
	eventStateless
	eventEvicted
	eventPortSeized
	eventCookieSent
	eventCookieAccepted
	eventFlowReset
	eventResetSent
	eventErrorSent
	eventErrorRelayed
	eventRateLimited
	eventReassembled
	eventFragmented
	eventOffloaded
	eventOffloadedPackets
	eventAdopted
	eventPanic
	numEvents
)

var eventNames = [numEvents]string{
	eventViaKernel:        "sent_via_kernel",
	eventStateless:        "sent_stateless",
	eventEvicted:          "flows_evicted",
	eventPortSeized:       "snat_ports_seized",
	eventCookieSent:       "syn_cookies_sent",
	eventCookieAccepted:   "syn_cookies_accepted",
	eventFlowReset:        "flows_reset",
	eventResetSent:        "resets_sent",
	eventErrorSent:        "icmp_sent",
	eventErrorRelayed:     "icmp_relayed",
	eventRateLimited:      "answers_suppressed",
	eventReassembled:      "reassembled",
	eventFragmented:       "fragmented",
	eventOffloaded:        "flows_offloaded",
	eventOffloadedPackets: "packets_offloaded",
	eventAdopted:          "flows_adopted",
	eventPanic:            "worker_panics",
}

// counters are one worker's. It alone writes them, with plain stores: an
// aligned word is never seen half written, and an atomic add would cost as
// much as a lookup. Only the pages of the IDs in use take memory.
type counters struct {
	// delta comes first, because Go 1.26 cannot assemble arm64's paired loads at an offset of many megabytes.
	delta            occupancyDelta
	listeners        [snapshot.MaxListeners]traffic
	backends         [snapshot.MaxBackends]traffic
	listenerAttempts [snapshot.MaxListeners]attempts
	backendAttempts  [snapshot.MaxBackends]attempts
	drops            [numDropReasons]uint64 // noDrop counts too, which saves a branch
	events           [numEvents]uint64
	received, sent   uint64
	_                [64]byte
}

type traffic struct {
	flow           [2]struct{ packets, bytes uint64 } // by conntrack.Direction
	opened, closed uint64
	// Only for a backend: this worker's part of its balance.Load.
	active, tracked gauge
}

// gauge is a level kept as two counters that only rise. A reader that sums all
// workers' falls first, and then their rises, may get too high a level but never too
// low.
type gauge struct{ rises, falls uint32 }

func (g *gauge) add(change int32) {
	if change > 0 {
		g.rises++
	} else {
		g.falls++
	}
}

// countActive notes that a backend has one open flow more (1) or fewer (-1).
func (v *view) countActive(backend uint32, change int32) {
	if b := &v.snap.Backends[backend]; b.Watched {
		b.Load.Active.Add(change)
	} else {
		v.counters.backends[backend].active.add(change)
	}
}

// countTracked is the same for all flows that name the backend, open or closed.
func (v *view) countTracked(backend uint32, change int32) {
	v.counters.backends[backend].tracked.add(change)
}

func (v *view) countDrop(reason dropReason) { v.counters.drops[reason]++ }

func (c *counters) addPacket(listener uint16, backend uint32, from conntrack.Direction, size int) {
	l, b := &c.listeners[listener].flow[from&1], &c.backends[backend%snapshot.MaxBackends].flow[from&1]
	l.packets, l.bytes = l.packets+1, l.bytes+uint64(size)
	b.packets, b.bytes = b.packets+1, b.bytes+uint64(size)
}
