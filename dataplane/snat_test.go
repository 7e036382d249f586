package dataplane_test

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"testing"

	"example.com/fwd/internal/lab/frames"
	"example.com/fwd/internal/wire/packet"
)

// useSNAT gives the rig's file other SNAT addresses, and two backends.
func (r *rig) useSNAT(addresses []netip.Addr, moreServices string) {
	r.t.Helper()
	var quoted []string
	for _, a := range addresses {
		quoted = append(quoted, strconv.Quote(a.String()))
	}
	if err := r.Reload(strings.NewReplacer(
		strconv.Quote(r.snat.String()), strings.Join(quoted, ", "),
		"backends: [", fmt.Sprintf("backends: [%q, ", r.spare), "services: {", "services: {"+moreServices,
	).Replace(r.config())); err != nil {
		r.t.Fatal(err)
	}
}

// snatOf opens a flow, and returns the address that its backend sees.
func (r *rig) snatOf(proto uint8, client netip.Addr, port uint16) netip.Addr {
	r.t.Helper()
	request := r.flow(proto, 0).request(syn, "")
	request.Src = netip.AddrPortFrom(client, port)
	seenAs, _ := frames.Endpoints(r.only(r.feed(front, request.IP())))
	return seenAs.Addr()
}

func successors(first netip.Addr, n int) (all []netip.Addr) {
	for ; len(all) < n; first = first.Next() {
		all = append(all, first)
	}
	return all
}

func TestAClientKeepsOneSNATAddress(t *testing.T) {
	each(t, setups("fullnat"), func(t *testing.T, s setup) {
		s.dataplaneKeys = ", max_flows: 8192"
		r, addresses, clients := s.start(t), successors(s.snat, 5), successors(s.client, 200)
		r.useSNAT(addresses[:4], "")
		paired, clientsOf := map[netip.Addr]netip.Addr{}, map[netip.Addr]int{}
		for _, client := range clients {
			paired[client] = r.snatOf(packet.TCP, client, 3000)
			clientsOf[paired[client]]++
			for port := range uint16(8) {
				if got := r.snatOf(protocols[port%2], client, 4000+port); got != paired[client] {
					t.Fatalf("%s appears as %s and as %s", client, paired[client], got)
				}
			}
		}
		for _, a := range addresses[:4] {
			if clientsOf[a] < len(clients)/8 {
				t.Errorf("the clients are spread as %v", clientsOf)
			}
		}
		r.useSNAT(addresses, "")
		for _, client := range clients {
			if got := r.snatOf(packet.TCP, client, 5000); got != paired[client] && got != addresses[4] {
				t.Fatalf("a new address moved %s from %s to %s", client, paired[client], got)
			}
		}
	})
}

func TestAClientTakesAnotherAddressOnlyWhenItsOwnHasNoPort(t *testing.T) {
	s := setups("fullnat")[0]
	r, addresses := s.start(t), successors(s.snat, 3)
	r.useSNAT(addresses, "")
	own := r.snatOf(packet.TCP, s.client, 3000)
	listening := func(on ...netip.Addr) (services string) {
		for i, a := range on {
			services += fmt.Sprintf("all%d: {listen: %s:1024-65535, mode: dsr, pool: direct}, ", i, a)
		}
		return services
	}
	r.poolKeys = fmt.Sprintf("}, direct: {backends: [%s]", s.spare.Next())
	r.useSNAT(addresses, listening(own))
	second := r.snatOf(packet.TCP, s.client, 3001)
	for port := range uint16(8) {
		if got := r.snatOf(packet.TCP, s.client, 4000+port); got != second || got == own {
			t.Fatalf("without a port on %s, the client appears as %s and as %s", own, second, got)
		}
	}
	r.useSNAT(addresses, listening(addresses...))
	r.expect(r.feed(front, r.flow(packet.TCP, 5000).request(syn, "").IP()), counts{"snat_exhausted": 1})
}
