package simulate

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/cespare/xxhash/v2"

	"example.com/fwd/internal/lab/frames"
	"example.com/fwd/internal/wire/packet"
)

// This pins the mapping from a configuration and a flow to a backend. If it
// changed, old and new nodes of a fleet would send a flow to different backends.
// So when this test fails, fix the code and not the expected values.
func TestFlowToBackendMappingIsStable(t *testing.T) {
	const (
		vip4, vip6 = "198.51.100.10:80", "[2001:db8:100::10]:80"
		equal      = "backends: [10.1.1.3, 10.1.1.1, 10.1.1.2]"
		weighted   = "backends: [10.1.1.1, {address: 10.1.1.2, weight: 2}, {address: 10.1.1.3, weight: 0}, {address: 10.1.1.4, weight: 7}, {address: 10.1.1.5, backup: true}]"
		mixed      = `backends: [10.1.1.1, "fd00:1::1:2", "FD00:1:0::1:3", {address: "fd00:1::1:4", weight: 3}]`
		ports      = `backends: ["10.1.1.1:8080", "10.1.1.2:8081", "[fd00:1::1:3]:8080", "[fd00:1::1:4]:8080"]`
	)
	for _, c := range []struct{ pool, mode, protocol, vip, want string }{
		{equal, "dsr", "tcp", vip4, "2111112231332122 e5f1304e38eded84"},
		{equal, "dsr", "udp", vip4, "3323123223123333 d3719f27052d2d44"},
		{equal + ", table_size: 251", "dsr", "tcp", vip4, "1133221323321112 206cc08e5c7a0dce"},
		{weighted, "dsr", "tcp", vip4, "2414414244442142 aaf051b29c5e1514"},
		{mixed, "dsr", "tcp", vip6, "4422433434422324 19ba5d57eead43a3"},
		{mixed, "gue", "tcp", vip4, "4111414444444133 e4018e179bef6854"},
		{ports, "nat", "tcp", vip4, "2112111211212111 9fa156f6cdb03b1b"},
		{ports, "fullnat", "udp", vip6, "3443334333444434 41514427dbcc3e55"},
		{equal + ", policy: source_hash", "dsr", "tcp", vip4, "1131212331332213 1fc360d64948c52e"},
		{weighted + ", policy: source_hash", "nat", "udp", vip4, "4444442444444244 708d697401984c12"},
		{mixed + ", policy: source_hash", "ipip", "tcp", vip6, "1441144412144113 e1469d5fdf43f662"},
	} {
		file := fmt.Sprintf(`
dataplane: {interfaces: [front, back], max_flows: 16384, snat: [10.1.0.200, "fd00:1::200"]}
pools: {web: {%s}}
services: {web: {listen: %q, mode: %s, protocol: %s, pool: web}}`, c.pool, c.vip, c.mode, c.protocol)
		proto := map[string]uint8{"tcp": packet.TCP, "udp": packet.UDP}[c.protocol]
		backends := backendsOfFlows(t, file, proto, netip.MustParseAddrPort(c.vip))
		if got := fmt.Sprintf("%s %016x", backends[:16], xxhash.Sum64(backends)); got != c.want {
			t.Errorf("the first flows' backends and the digest of all are %q, and were %q, with%s", got, c.want, file)
		}
	}
}

// backendsOfFlows returns the last digit of each flow's backend.
func backendsOfFlows(t *testing.T, file string, proto uint8, vip netip.AddrPort) (digits []byte) {
	b, err := New(Options{Config: file})
	if err != nil {
		t.Fatal(err)
	}
	defer b.Close()
	worker, client := b.Worker(0), netip.MustParseAddr("100.64.0.0")
	if vip.Addr().Is6() {
		client = netip.MustParseAddr("2001:db8:c::")
	}
	for i := range uint16(2000) {
		client = client.Next()
		first := frames.Segment{Proto: proto, Src: netip.AddrPortFrom(client, 40000+i), Dst: vip, Flags: packet.SYN}
		sent := worker.Feed(Front, frames.Ethernet(PortMAC(Front), [6]byte{2}, 0, first.IP()))
		if len(sent) != 1 || sent[0].Egress != Back {
			t.Fatalf("flow %d: sent %x, dropped %v", i, sent, b.Drops())
		}
		digits = append(digits, '0'+sent[0].Bytes[5]) // see NeighbourMAC
	}
	return digits
}
