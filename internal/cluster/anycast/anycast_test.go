package anycast

import (
	"fmt"
	"net/netip"
	"testing"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/pool"
)

// ipv4Pools have only IPv4 backends.
type ipv4Pools map[string]pool.Availability

func (p ipv4Pools) Availability(name string, use4, _ bool) pool.Availability {
	if !use4 {
		return pool.Unavailable
	}
	return p[name]
}

func TestPartitionAddresses(t *testing.T) {
	service := func(addr, pool string, mode config.Mode) config.Service {
		return config.Service{Listen: []config.Listen{{Addr: netip.MustParseAddr(addr)}}, Pool: pool, Mode: mode}
	}
	web := func(addr string, shares ...config.WeightedPool) config.Service {
		s := service(addr, "", config.ModeHTTP)
		s.HTTP = &config.HTTPService{Routes: []config.Route{{Pools: shares}}}
		return s
	}
	served, unserved := partitionAddresses([]config.Service{
		web("192.0.2.2"), web("192.0.2.5"), web("2001:db8::3", config.WeightedPool{Pool: "up", Weight: 1}),
		service("192.0.2.1", "up", config.ModeDSR), service("192.0.2.1", "down", config.ModeDSR),
		service("192.0.2.2", "down", config.ModeDSR),
		service("192.0.2.3", "new", config.ModeDSR), service("192.0.2.4", "new", config.ModeDSR),
		service("2001:db8::1", "up", config.ModeIPIP), service("2001:db8::2", "up", config.ModeDSR),
	}, ipv4Pools{"up": pool.Available, "new": pool.Unchecked}, func(addr netip.Addr) bool { return addr.String() != "192.0.2.4" })
	const want = "[192.0.2.1 192.0.2.3 192.0.2.5 2001:db8::1 2001:db8::3] [192.0.2.2 192.0.2.4 2001:db8::2]"
	if got := fmt.Sprint(served, unserved); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
