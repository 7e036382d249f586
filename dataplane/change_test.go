package dataplane_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"
	"time"

	"example.com/fwd/internal/lab/frames"
	"example.com/fwd/internal/lab/simulate"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
)

func oneOf[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

// randomConfig is a valid file with up to four services, on two VIPs and two pools.
func randomConfig(random *rand.Rand, fam family) string {
	var pools, services []string
	namesServers := map[string]bool{}
	for i := range 4 {
		mode, pool, tcp := oneOf(random, "nat", "fullnat", "fullnat", "dsr", "ipip", "gue"), oneOf(random, "a", "a", "b"), i%2 == 0
		keys := fmt.Sprintf("listen: %q, mode: %s, pool: %s", netip.AddrPortFrom(vipNumber(fam, i/2), 80), mode, pool)
		for _, option := range []struct {
			fits bool
			keys string
		}{
			{mode == "fullnat", "proxy_protocol: true"}, {!tcp, "quic: {nonce_length: 4}"}, {tcp, "max_mss: 1200"},
			{tcp && strings.HasSuffix(mode, "nat"), "syn_proxy: on"}, {true, "idle_timeout: 5s"},
			{true, fmt.Sprintf("deny: %q", fam.client.Next())}, {true, "rate_limits: {packets: 100000}"},
		} {
			if option.fits && random.IntN(3) == 0 {
				keys += ", " + option.keys
			}
		}
		if !tcp {
			keys += ", protocol: udp"
		}
		if i == 0 || random.IntN(5) > 0 {
			services = append(services, fmt.Sprintf("s%d%s: {%s}", i, oneOf(random, "", "", "renamed"), keys))
			namesServers[pool] = namesServers[pool] || strings.Contains(keys, "quic")
		}
	}
	for _, name := range []string{"a", "b"} {
		var backends []string
		for i, addr := range []netip.Addr{fam.backend, fam.spare, fam.spare.Next()} {
			if random.IntN(3) > 0 || i == 2 && backends == nil {
				keys := fmt.Sprintf("address: %q, weight: %d", addr, oneOf(random, 1, 1, 1-min(len(backends), 1)))
				if namesServers[name] {
					keys += fmt.Sprintf(`, server_id: "0%d"`, i)
				}
				backends = append(backends, "{"+keys+"}")
			}
		}
		pools = append(pools, fmt.Sprintf("%s: {backends: [%s], table_size: 251, passive: false, policy: %s, persistence: %t, drain_timeout: %s}",
			name, strings.Join(backends, ", "), oneOf(random, "maglev", "round_robin", "least_conn"), random.IntN(4) == 0, oneOf(random, "0", "1h", "1h")))
	}
	all, snat := strings.Join(services, ", "), ""
	if strings.Contains(all, "fullnat") {
		snat = fmt.Sprintf(", snat: [%q]", oneOf(random, fam.snat, fam.snat, fam.snat.Next()))
	}
	return fmt.Sprintf("dataplane: {interfaces: [front, back], max_flows: 64%s}\npools: {%s}\nservices: {%s}", snat, strings.Join(pools, ", "), all)
}

func vipNumber(fam family, n int) netip.Addr { return []netip.Addr{fam.vip, fam.vip.Next()}[n] }

// traffic is clients that talk to both VIPs from a few ports, so that most of
// their packets meet a flow. Whatever reaches a backend is answered.
type traffic struct {
	family
	random *rand.Rand
	feed   func(port uint8, ip []byte) []simulate.Sent
}

func (c *traffic) talk(packets int) (answered int) {
	for range packets {
		request := frames.Segment{
			Proto: oneOf(c.random, protocols...), Flags: oneOf[uint8](c.random, syn, ack, ack, ack, ack, ack, fin|ack, rst),
			Src: netip.AddrPortFrom(oneOf(c.random, c.client, c.client.Next()), uint16(4000+c.random.IntN(6))),
			Dst: netip.AddrPortFrom(vipNumber(c.family, c.random.IntN(2)), 80), Seq: 1, Ack: 1,
			Payload: []byte{0x40, 5, byte(c.random.IntN(4)), 1, 2, 3, 4}, // a QUIC packet that may name a backend
		}
		if request.Proto == packet.TCP {
			request.Payload = nil
			if request.Flags == syn {
				request.Seq = 0
			}
		}
		answered += c.converse(front, request, 4)
	}
	return answered
}

// converse has the ends answer each other as far as a handshake goes, and counts
// the packets that the clients got.
func (c *traffic) converse(port uint8, s frames.Segment, turns int) (answered int) {
	for _, sent := range c.feed(port, s.IP()) {
		if sent.Egress < 0 || turns == 0 {
			continue
		}
		var got packet.Packet
		got.Buf = sent.Bytes
		if got.ParseFrame(0, len(sent.Bytes)) != packet.OK || got.Class != packet.Segment || got.DstPort == 6080 {
			continue
		}
		reply := frames.Segment{Proto: got.Proto, Src: got.Destination(), Dst: got.Source(), Flags: ack}
		var flags uint8
		if got.Proto == packet.TCP {
			flags, reply.Seq, reply.Ack = got.TCP().Flags(), got.TCP().Ack(), got.TCP().NextSeq()
		}
		if flags == syn {
			reply.Flags = syn | ack
		}
		if sent.Egress == front {
			answered++
		}
		direct := reply.Src == s.Dst && port == front && sent.Egress == back // its answer does not pass
		if !direct && flags&rst == 0 && (sent.Egress == back || flags&syn != 0) {
			answered += c.converse(uint8(sent.Egress), reply, turns-1)
		}
	}
	return answered
}

// expectNothingLeft lets every flow expire, and checks all that they held.
func expectNothingLeft(rigs ...*rig) {
	r := rigs[0]
	r.t.Helper()
	for _, each := range rigs {
		each.Advance(48 * time.Hour)
	}
	r.mode = "fullnat" // so that the ports count
	r.expectFlows(0)
	if r.Lasting() != 0 {
		r.t.Errorf("%d lasting flows in an empty table", r.Lasting())
	}
	if r.Cache != nil && r.Cache.Len() != 0 {
		r.t.Errorf("%d entries in the cache of an empty table", r.Cache.Len())
	}
}

func TestFlowsMeetEveryStepOfRandomChanges(t *testing.T) {
	for seed, fam := range []family{ipv4, ipv6} {
		random := rand.New(rand.NewPCG(uint64(seed), 1))
		text := randomConfig(random, fam)
		cache, _ := newCache()
		r := setup{family: fam, outer: fam}.startWith(t, simulate.Options{Config: text, Cache: cache})[0]
		defer func() {
			if cause := recover(); cause != nil {
				t.Logf("on the way to\n%s", text)
				panic(cause)
			}
		}()
		c, answered := traffic{fam, random, func(port uint8, ip []byte) []simulate.Sent { return r.feed(port, ip) }}, 0
		r.OnSwap = func(older *snapshot.Snapshot) {
			newer := r.Snapshot
			for _, r.Snapshot = range []*snapshot.Snapshot{newer, older, newer} { // one worker leads, and another lags
				answered += c.talk(12)
				r.Advance(oneOf(random, 0, 0, time.Second))
			}
			expectOneListenerForEachID(t, newer, fam)
		}
		for range 150 {
			if random.IntN(3) > 0 { // or else the same file again, which lets drained parts be forgotten
				text = randomConfig(random, fam)
			}
			if err := r.Reload(text); err != nil {
				t.Fatalf("%v\n%s", err, text)
			}
		}
		if counted := r.counted(); answered < 1000 || counted["flows_reset"] == 0 || counted["flows_offloaded"] == 0 || counted["syn_cookies_accepted"] == 0 || counted["denied_prefix"] == 0 {
			t.Errorf("too little happened: %d answers, and %v", answered, counted)
		}
		expectNothingLeft(r)
	}
}

func expectOneListenerForEachID(t *testing.T, snap *snapshot.Snapshot, fam family) {
	for i := range 4 {
		to := packet.Tuple{Dst: packet.AddrFrom(vipNumber(fam, i/2)), DstPort: 80, Proto: protocols[i%2]}
		if l := snap.Addresses.Listener(&to); l != nil && snap.Listeners[l.ID] != l {
			t.Fatalf("listener %d is %+v by its address, and %+v by its ID", l.ID, l, snap.Listeners[l.ID])
		}
	}
}
