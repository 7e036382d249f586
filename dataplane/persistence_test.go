package dataplane_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"
	"time"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/lab/simulate"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/flowrecord"
	"example.com/fwd/internal/worker/snapshot"
)

const shortTTL = 100 * time.Millisecond

func (s setup) persistent(keys string) setup {
	s.poolKeys = fmt.Sprintf(", persistence: {ttl: %s%s}", shortTTL, keys)
	return s
}

// expectRemembered asks `fwd explain` about the client's next flow.
func (r *rig) expectRemembered(want bool) {
	r.t.Helper()
	x, err := r.ExplainOn(r.Pipeline, packet.NewTuple(packet.TCP, netip.AddrPortFrom(r.client, 9), netip.AddrPortFrom(r.vip, 80)))
	if err != nil || x.Choice.Remembered != want || want && !x.HasBackend {
		r.t.Fatalf("%v; the choice is %+v, want it remembered: %v", err, x.Choice, want)
	}
}

// drain leaves the pool no backend that serves.
func (r *rig) drain() {
	r.t.Helper()
	other := ipv4.spare
	if r.outer == ipv4 {
		other = ipv6.spare
	}
	r.reloadText(strings.Replace(r.config(), fmt.Sprintf("[%q]", r.server()), fmt.Sprintf("[{address: %q, weight: 0}, %q]", r.server(), other), 1))
}

func TestTheTTLRunsFromTheEndOfTheLastFlow(t *testing.T) {
	each(t, setups(), func(t *testing.T, s setup) {
		r := s.persistent("").start(t)
		first, second := r.open(packet.TCP, 4000), r.open(packet.TCP, 4001)
		first.close()
		r.Advance(time.Minute)
		r.expectRemembered(true)
		second.close()
		r.Advance(shortTTL - 1)
		r.expectRemembered(true)
		r.Advance(1)
		r.expectRemembered(false)

		datagram := r.flow(packet.UDP, 4000)
		datagram.send(datagram.request(0, "unanswered"))
		r.Advance(10 * shortTTL)
		r.expectRemembered(true)
		r.Advance(time.Hour)
		r.expectRemembered(true) // its flow has only just been removed
		r.Advance(shortTTL)
		r.expectRemembered(false)
	})
}

func TestTheOnlyBackendKeepsAClientWhileItDrains(t *testing.T) {
	each(t, setups("nat", "fullnat", "dsr"), func(t *testing.T, s setup) {
		r := s.persistent("").start(t)
		control := r.open(packet.TCP, 4000)
		r.drain()
		r.expectRemembered(true)
		data := r.open(packet.TCP, 4001)
		control.close()
		r.open(packet.TCP, 4002).close()
		data.close()
		late := r.flow(packet.TCP, 4003)
		late.expectRejected(late.request(syn, ""), counts{"no_backend": 1})
		r.expectLoad(0, 0)
	})
}

func TestTheSYNProxyAnswersADrainingBackendsClient(t *testing.T) {
	s := setups("fullnat")[0].persistent("")
	s.tcpKeys = ", syn_proxy: on"
	r := s.start(t)
	r.openSpliced()
	r.drain()
	r.Advance(time.Minute)
	r.seen = r.counted()
	r.feed(front, r.flow(packet.TCP, 4001).request(syn, "").IP())
	r.expectCounted(counts{"syn_cookies_sent": 1})
	r.expectRemembered(true)
}

func TestForgedSYNsPushNoClientOut(t *testing.T) {
	each(t, setups("nat", "dsr"), func(t *testing.T, s setup) {
		r := s.persistent(", max_entries: 10, ipv6_prefix: 128").start(t)
		r.open(packet.TCP, 4000).close()
		forged := r.flow(packet.TCP, 4000)
		for range 50 {
			r.Advance(time.Millisecond)
			forged.from = netip.AddrPortFrom(forged.from.Addr().Next(), 4000)
			r.feed(front, forged.request(syn, "").IP())
		}
		r.expectRemembered(true)
	})
}

func TestRestoredAndCopiedFlowsHoldTheirClients(t *testing.T) {
	each(t, setups("fullnat", "dsr"), func(t *testing.T, s setup) {
		s = s.persistent("")
		r, peer := s.start(t), s.start(t)
		r.open(packet.TCP, 4000)
		r.syncFlows(peer, flowrecord.SyncNew)
		for _, other := range []*rig{peer, r.successor(s, alone), r.successor(s, inAFleet)} {
			other.Advance(time.Minute)
			other.expectRemembered(true)
		}
		r.syncFlows(peer, flowrecord.SyncDelete)
		peer.Advance(shortTTL)
		peer.expectRemembered(false)
	})
}

func TestHoldingAClientAllocatesNothing(t *testing.T) {
	r := setups("dsr")[0].persistent("").start(t)
	f := r.flow(packet.TCP, 4000)
	batch := [][]byte{r.frame(front, f.request(syn, "").IP()), r.frame(front, f.request(ack, "").IP())}
	r.expectNoAllocation(func() {
		r.Feed(front, batch...)
		r.Advance(48 * time.Hour)
	})
}

// Whatever the reloads do to the tables, and whichever worker lags, a client is remembered beyond
// the ttl exactly while it has an open flow.
func TestHoldsBalanceThroughRandomChanges(t *testing.T) {
	for seed, fam := range []family{ipv4, ipv6} {
		random := rand.New(rand.NewPCG(uint64(seed), 2))
		config := func() string {
			persistence := fmt.Sprintf("{ttl: %s, max_entries: %d, ipv6_prefix: 128}", oneOf(random, "100ms", "1s"), oneOf(random, 100, 100, 200))
			service := fmt.Sprintf("listen: %q, mode: %s, pool: a", netip.AddrPortFrom(fam.vip, 80), oneOf(random, "nat", "nat", "dsr", "ipip"))
			return fmt.Sprintf(`
dataplane: {interfaces: [front, back], max_flows: 64}
pools: {a: {backends: [%q, {address: %q, weight: %d}], table_size: 251, passive: false, policy: round_robin, persistence: %s}}
services: {stream: {%s}, datagram: {protocol: udp, idle_timeout: 45s, %[5]s}}`,
				fam.backend, fam.spare, random.IntN(2), oneOf(random, persistence, persistence, persistence, "false"), service)
		}
		cache, _ := newCache()
		r := setup{family: fam, outer: fam}.startWith(t, simulate.Options{Config: config(), Cache: cache})[0]
		c := traffic{fam, random, func(port uint8, ip []byte) []simulate.Sent { return r.feed(port, ip) }}
		r.OnSwap = func(older *snapshot.Snapshot) {
			newer := r.Snapshot
			for _, r.Snapshot = range []*snapshot.Snapshot{newer, older, newer} {
				c.talk(random.IntN(6))
				r.Advance(oneOf(random, 0, 0, 10*time.Second))
			}
		}
		seen := map[bool]int{}
		for step := range 400 {
			r.reloadText(config())
			r.Advance(oneOf(random, time.Second, 48*time.Hour))
			r.Now += time.Minute // without a sweep, so that no flow ends
			picker := r.Snapshot.Addresses.Listener(new(conntrack.NewKey(packet.TCP, netip.AddrPortFrom(fam.client, 9), netip.AddrPortFrom(fam.vip, 80)))).Picker
			open := map[netip.Addr]bool{fam.client: false, fam.client.Next(): false}
			for _, flow := range r.Pipeline.Records() {
				open[flow.Key.Src.IP()] = open[flow.Key.Src.IP()] || flow.State.Open()
			}
			for client, want := range open {
				// A copied entry outlasts the reload by the real clock, which Now must pass too.
				preview, _ := picker.DryRun(balance.Request{Source: client, Now: r.Now + balance.Now()})
				want = want && picker.Persists()
				if preview.Remembered != want {
					t.Fatalf("step %d: %s is remembered: %v, want %v", step, client, preview.Remembered, want)
				}
				seen[want]++
			}
		}
		if seen[true] < 100 || seen[false] < 100 {
			t.Errorf("too little happened: %v", seen)
		}
	}
}
