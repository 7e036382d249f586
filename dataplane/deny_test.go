package dataplane_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"regexp"
	"strings"
	"testing"

	"example.com/fwd/internal/lab/simulate"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/flowrecord"
	"example.com/fwd/internal/worker/snapshot"
)

// denying has a file refuse a client: by a global rule, or by one of each service.
func denying(random *rand.Rand, text string, client, friend netip.Addr) string {
	text = regexp.MustCompile(`, deny: "[^"]*"`).ReplaceAllString(text, "")
	if random.IntN(3) == 0 {
		return text + fmt.Sprintf("\ndeny: %q", client)
	}
	return regexp.MustCompile("listen:").ReplaceAllStringFunc(text, func(key string) string {
		return oneOf(random, fmt.Sprintf("deny: %q, ", client), fmt.Sprintf("allow: %q, ", friend)) + key
	})
}

func TestADeniedClientGetsNothingThroughRandomReloads(t *testing.T) {
	for seed, fam := range []family{ipv4, ipv6} {
		random, denied := rand.New(rand.NewPCG(uint64(seed), 2)), fam.client.Next()
		text := denying(random, randomConfig(random, fam), denied, fam.client)
		r, answered := setup{family: fam, outer: fam}.startWith(t, simulate.Options{Config: text})[0], 0
		c := traffic{fam, random, func(port uint8, ip []byte) []simulate.Sent {
			var p packet.Packet
			p.Buf = ip
			p.ParseIP(0, len(ip))
			sent := r.feed(port, ip)
			if p.Src.IP() == denied && len(sent) > 0 && r.Snapshot.Addresses.Listener(&p.Tuple) != nil {
				t.Fatalf("for %s, sent %x on the way to\n%s", &p.Tuple, sent, text)
			}
			return sent
		}}
		r.OnSwap = func(*snapshot.Snapshot) { answered += c.talk(40) }
		for range 100 {
			text = denying(random, randomConfig(random, fam), denied, fam.client)
			if err := r.Reload(text); err != nil {
				t.Fatalf("%v\n%s", err, text)
			}
		}
		if answered < 500 {
			t.Errorf("the allowed client got only %d answers", answered)
		}
	}
}

func TestFlowsThatDrainObeyTheRulesOfTheirAddress(t *testing.T) {
	s := setups("nat")[0]
	r := s.start(t)
	f := r.open(packet.UDP, 4000)
	s.mode = "fullnat"
	if err := r.Reload(strings.Replace(s.withKeys("deny: %q", s.client).config(), "datagram:", "renamed:", 1)); err != nil {
		t.Fatal(err)
	}
	f.expectSilence(f.request(0, ""), "denied_prefix")
}

func TestAServiceThatLeavesStillRefusesAPeersDeniedClient(t *testing.T) {
	s := setups("nat")[0]
	peer, r := s.start(t), s.withKeys("deny: %q", s.client).start(t)
	f := peer.open(packet.UDP, 4000)
	r.feed(front, r.neighbour(packet.UDP, 1).request(0, "").IP()) // so that the service has flows to drain
	if err := r.Reload(strings.Replace(s.config(), "datagram: {protocol: udp, listen: \"198.51.100.10", "moved: {protocol: udp, listen: \"198.51.100.11", 1)); err != nil {
		t.Fatal(err)
	}
	peer.syncFlows(r, flowrecord.SyncNew)
	r.expect(r.feed(front, f.request(0, "").IP()), counts{"denied_prefix": 1})
}
