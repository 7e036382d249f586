package simulate

import (
	"errors"
	"net/netip"
	"os"
	"strings"
	"testing"

	"example.com/fwd/internal/wire/packet"
)

const oneService = `
dataplane: {interfaces: [front, back], max_flows: 64}
pools: {web: {backends: [10.1.0.11]}}
services: {web: {listen: "198.51.100.10:80", mode: dsr, pool: web}}
`

func TestAFrameReachesTheBackendsMAC(t *testing.T) {
	b, err := New(Options{Config: oneService})
	if err != nil {
		t.Fatal(err)
	}
	defer b.Close()
	p, mac := packet.Packet{Buf: make([]byte, 512)}, PortMAC(Front)
	p.BuildTCP(packet.NewTuple(packet.TCP, netip.MustParseAddrPort("203.0.113.5:4000"), netip.MustParseAddrPort("198.51.100.10:80")), packet.SYN, 1, 0)
	sent := b.Worker(0).Feed(Front, p.Buf[p.PrependEthernet(&mac, &[6]byte{2}, 0):p.End])
	if len(sent) != 1 || sent[0].Egress != Back || [6]byte(sent[0].Bytes) != NeighbourMAC(netip.MustParseAddr("10.1.0.11")) {
		t.Errorf("sent %x, dropped %v", sent, b.Drops())
	}
}

func TestNoStateFileIsLeftBehind(t *testing.T) {
	temp := t.TempDir()
	t.Setenv("TMPDIR", temp)
	b, err := New(Options{Config: oneService})
	if err != nil {
		t.Fatal(err)
	}
	defer b.Close()
	if err := errors.Join(b.Block(netip.MustParsePrefix("203.0.113.0/24")), b.Reload(oneService)); err != nil {
		t.Fatal(err)
	}
	if left, err := os.ReadDir(temp); err != nil || len(left) > 0 {
		t.Errorf("left %v, %v", left, err)
	}
}

func TestHealthChecksAndDNSNamesAreRefused(t *testing.T) {
	for _, backends := range []string{"[10.1.0.11], health: {}", "[web.invalid]"} {
		if _, err := parse(strings.Replace(oneService, "[10.1.0.11]", backends, 1)); !errors.Is(err, errRealNetwork) {
			t.Errorf("backends: %s gave %v", backends, err)
		}
	}
}
