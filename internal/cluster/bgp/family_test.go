package bgp

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/osrg/gobgp/v4/pkg/apiutil"
	wire "github.com/osrg/gobgp/v4/pkg/packet/bgp"

	"example.com/fwd/internal/config"
)

func TestARouterThatRefusesAFamilyIsReported(t *testing.T) {
	type offer = []wire.ParameterCapabilityInterface
	ipv4, ipv6 := wire.NewCapMultiProtocol(wire.RF_IPv4_UC), wire.NewCapMultiProtocol(wire.RF_IPv6_UC)
	extended := wire.NewCapExtendedNexthop([]*wire.CapExtendedNexthopTuple{wire.NewCapExtendedNexthopTuple(wire.RF_IPv4_UC, wire.AFI_IP6)})
	both := []netip.Addr{netip.MustParseAddr("192.0.2.10"), netip.MustParseAddr("2001:db8::10")}
	unnumbered, numbered := config.BGPPeer{Interface: "eth0"}, config.BGPPeer{Address: netip.MustParseAddr("10.0.0.1")}
	for i, c := range []struct {
		peers     []config.BGPPeer
		announced []netip.Addr
		offered   offer
		want      string
	}{
		{[]config.BGPPeer{unnumbered}, both, offer{ipv4, ipv6, extended}, ""},
		{[]config.BGPPeer{unnumbered}, both, offer{ipv4, ipv6}, "extended next hop"},
		{[]config.BGPPeer{{Interface: "eth0", NextHop4: numbered.Address}}, both, offer{ipv4, ipv6}, ""},
		{[]config.BGPPeer{unnumbered}, both, offer{ipv6}, "no ipv4-unicast routes"},
		{[]config.BGPPeer{unnumbered}, both[1:], offer{ipv6}, ""},
		{[]config.BGPPeer{unnumbered, numbered}, both, offer{ipv6}, ""},
	} {
		offered, err := apiutil.MarshalCapabilities(c.offered)
		if err != nil {
			t.Fatal(err)
		}
		s := session{settings: settings{BGPPeer: c.peers[0]}, announced: c.announced, announcedWith: &config.BGP{Peers: c.peers}}
		if got := s.refusedFamily(offered); !strings.Contains(got, c.want) || (got == "") != (c.want == "") {
			t.Errorf("case %d: got %q, want %q", i, got, c.want)
		}
	}
}
