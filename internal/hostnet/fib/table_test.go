package fib

import (
	"math"
	"net/netip"
	"slices"
	"testing"

	"pgregory.net/rapid"

	_ "example.com/fwd/internal/lab/fixedseed"
)

const eth0, eth1, foreign = 2, 3, 9

var (
	addr   = netip.MustParseAddr
	prefix = netip.MustParsePrefix
	links  = []Link{{Name: "eth0", Index: eth0, Up: true}, {Name: "eth1", Index: eth1, Up: true}}
)

func mac(n byte) [6]byte { return [6]byte{2, 0, 0, 0, 0, n} }

func direct(n byte, link uint8) Hop { return Hop{MAC: mac(n), Link: link, Reach: Direct, MTU: MaxMTU} }

func via(gateway string, ifindex int) Path { return Path{Ifindex: ifindex, Gateway: addr(gateway)} }

func route(to string, paths ...Path) Route { return Route{Prefix: prefix(to), Paths: paths} }

func neighbour(address string, ifindex int, n byte) Neighbour {
	return Neighbour{NextHop{addr(address), ifindex}, mac(n)}
}

func sampleTable() *Table {
	noCarrier := Path{Ifindex: eth1, Gateway: addr("10.1.0.1"), LinkDown: true}
	routes := NewRoutes([]Route{
		{Prefix: prefix("0.0.0.0/0"), Metric: 20, Paths: []Path{via("10.1.0.1", eth1)}},
		{Prefix: prefix("0.0.0.0/0"), Metric: 10, Paths: []Path{via("10.0.0.1", eth0)}},
		route("10.0.0.0/24", Path{Ifindex: eth0}),
		route("10.1.0.0/24", Path{Ifindex: eth1}),
		route("10.2.0.0/24", Path{Ifindex: foreign}),
		route("10.3.0.0/24", via("fe80::1", eth1)),
		route("10.4.0.0/24", via("10.0.0.99", eth0)),
		route("10.5.0.0/24"),
		route("10.6.0.0/24", noCarrier),
		{Prefix: prefix("10.6.0.0/24"), Metric: 5, Paths: []Path{via("10.0.0.1", eth0)}},
		{Prefix: prefix("10.7.0.0/24"), Kind: Discard},
		{Prefix: prefix("10.8.0.0/24"), Kind: Kernel},
		{Prefix: prefix("10.9.0.0/24"), Source: addr("10.0.0.2"), Paths: []Path{via("10.1.0.1", eth1)}},
		{Prefix: prefix("10.10.0.0/24"), Source: addr("10.0.0.200"), Paths: []Path{via("10.0.0.1", eth0)}},
		route("fd00::/64", Path{Ifindex: eth0}),
		route("fe80::/64", Path{Ifindex: eth0}),
	}, []Address{
		{Prefix: prefix("10.0.0.200/32"), Ifindex: eth0, LastResort: true},
		{Prefix: prefix("172.16.0.2/24"), Ifindex: eth0},
		{Prefix: prefix("10.0.0.2/24"), Ifindex: eth0},
		{Prefix: prefix("10.1.0.2/24"), Ifindex: eth1},
		{Prefix: prefix("fe80::2/64"), Ifindex: eth0},
		{Prefix: prefix("fd00::200/128"), Ifindex: eth0, LastResort: true},
	}, Subnet{prefix("10.11.0.0/24"), eth1})
	return New(links, routes, []Neighbour{
		neighbour("10.0.0.1", eth0, 1), neighbour("10.1.0.1", eth1, 2), neighbour("10.0.0.11", eth0, 3),
		neighbour("fe80::1", eth0, 4), neighbour("fe80::1", eth1, 5), neighbour("fd00::11", eth0, 6),
		neighbour("10.0.0.12", eth1, 7),
	})
}

func TestQueries(t *testing.T) {
	const offLink, gateway0 = -1, "via 10.0.0.1 (02:00:00:00:00:01) on eth0"
	kernel, unreachable := Hop{Reach: ViaKernel, MTU: MaxMTU}, Hop{Reach: Unreachable, MTU: MaxMTU}
	table := sampleTable()
	for _, c := range []struct {
		name, dst           string
		hop                 Hop
		link                int
		source, description string
	}{
		{"lowest metric", "192.0.2.1", direct(1, 0), offLink, "10.0.0.2", gateway0},
		{"on-link", "10.0.0.11", direct(3, 0), 0, "10.0.0.2", "02:00:00:00:00:03 on eth0"},
		{"known on another link", "10.0.0.12", kernel, 0, "10.0.0.2", "unresolved on eth0"},
		{"local", "10.0.0.2", kernel, offLink, "10.0.0.2", "local"},
		{"foreign link", "10.2.0.1", kernel, offLink, "172.16.0.2", "through the kernel (not a dataplane interface)"},
		{"IPv6 gateway", "10.3.0.1", direct(5, 1), offLink, "10.1.0.2", "via fe80::1 (02:00:00:00:00:05) on eth1"},
		{"unresolved gateway", "10.4.0.1", kernel, offLink, "10.0.0.2", "via 10.0.0.99 (unresolved) on eth0"},
		{"all paths dead", "10.5.0.1", direct(1, 0), offLink, "10.0.0.2", gateway0},
		{"carrier before metric", "10.6.0.1", direct(1, 0), offLink, "10.0.0.2", gateway0},
		{"blackhole", "10.7.0.1", unreachable, offLink, "invalid IP", "no route"},
		{"inexpressible", "10.8.0.1", kernel, offLink, "172.16.0.2", "through the kernel"},
		{"preferred source", "10.9.0.1", direct(2, 1), offLink, "10.0.0.2", "via 10.1.0.1 (02:00:00:00:00:02) on eth1"},
		{"preferred source is held", "10.10.0.1", direct(1, 0), offLink, "10.0.0.2", gateway0},
		{"remembered", "10.11.0.1", direct(1, 0), 1, "10.1.0.2", "unresolved on eth1"},
		{"broadcast", "255.255.255.255", kernel, offLink, "172.16.0.2", "through the kernel"},
		{"only a held source", "fd00::11", direct(6, 0), 0, "fd00::200", "02:00:00:00:00:06 on eth0"},
		{"link-local", "fe80::1", kernel, offLink, "fe80::2", "through the kernel"},
		{"no route", "2001:db8::1", unreachable, offLink, "invalid IP", "no route"},
	} {
		t.Run(c.name, func(t *testing.T) {
			dst := addr(c.dst)
			if got := table.Lookup(dst, 0); got != c.hop {
				t.Errorf("Lookup = %v, want %v", got, c.hop)
			}
			if link, ok := table.OnLink(dst); ok != (c.link != offLink) || ok && link != c.link {
				t.Errorf("OnLink = %d, %t, want link %d", link, ok, c.link)
			}
			if got, ok := table.Source(dst); got.String() != c.source || ok != got.IsValid() {
				t.Errorf("Source = %s, %t, want %s", got, ok, c.source)
			}
			if got := table.Describe(dst); got != c.description {
				t.Errorf("Describe = %q, want %q", got, c.description)
			}
			if n := testing.AllocsPerRun(10, func() { table.Lookup(dst, 0) }); n != 0 {
				t.Errorf("Lookup allocates %v times", n)
			}
		})
	}
}

func TestMultipathSharesByWeightAmongWorkingPaths(t *testing.T) {
	heavy, noCarrier := via("10.0.0.2", eth0), via("10.0.0.4", eth0)
	heavy.Weight, noCarrier.LinkDown = 3, true
	routes := NewRoutes([]Route{
		route("0.0.0.0/0", via("10.0.0.1", eth0), via("10.0.0.3", eth0), heavy, noCarrier, via("10.1.0.1", eth1)),
	}, nil)
	table := New([]Link{links[0], {Index: eth1}}, routes, []Neighbour{
		neighbour("10.0.0.1", eth0, 1), neighbour("10.0.0.2", eth0, 2),
		neighbour("10.0.0.4", eth0, 4), neighbour("10.1.0.1", eth1, 5),
	})
	counts := map[Hop]float64{}
	for hash := range uint32(4000) {
		counts[table.Lookup(addr("192.0.2.1"), hash)]++
	}
	if len(counts) != 2 || math.Abs(counts[direct(1, 0)]-1000) > 40 || math.Abs(counts[direct(2, 0)]-3000) > 40 {
		t.Errorf("shares are %v, want 1000 and 3000", counts)
	}
}

func TestHopHasTheEgressMTU(t *testing.T) {
	links := []Link{{Index: eth0, MTU: 1500, Up: true}, {Index: eth1, MTU: 9000, Up: true, Port: 1}}
	neighbours := []Neighbour{neighbour("10.0.0.1", eth0, 1), neighbour("10.1.0.1", eth1, 2), neighbour("192.0.2.1", eth1, 3)}
	for name, c := range map[string]struct {
		route Route
		reach Reach
		mtu   uint16
	}{
		"gateway":            {Route{Paths: []Path{via("10.1.0.1", eth1)}}, Direct, 9000},
		"lower metric":       {Route{MTU: 1300, Paths: []Path{via("10.0.0.1", eth0)}}, Direct, 1300},
		"higher metric":      {Route{MTU: 4000, Paths: []Path{via("10.0.0.1", eth0)}}, Direct, 1500},
		"absurd metric":      {Route{MTU: 1, Paths: []Path{via("10.0.0.1", eth0)}}, Direct, MinMTU},
		"on-link":            {Route{MTU: 4000, Paths: []Path{{Ifindex: eth1}}}, Direct, 4000},
		"unresolved host":    {Route{Paths: []Path{{Ifindex: eth0}}}, ViaKernel, 1500},
		"unresolved gateway": {Route{Paths: []Path{via("10.1.0.9", eth1)}}, ViaKernel, 9000},
		"all unresolved":     {Route{Paths: []Path{via("10.0.0.9", eth0), via("10.1.0.9", eth1)}}, ViaKernel, 1500},
		"one path resolved":  {Route{Paths: []Path{via("10.0.0.9", eth0), via("10.1.0.1", eth1)}}, Direct, 9000},
		"foreign interface":  {Route{Paths: []Path{{Ifindex: foreign, MTU: 1420}}}, ViaKernel, 1420},
		"loopback":           {Route{Paths: []Path{{Ifindex: foreign, MTU: 65536}}}, ViaKernel, MaxMTU},
		"the kernel's route": {Route{Kind: Kernel, MTU: 1280}, ViaKernel, 1280},
	} {
		c.route.Prefix = prefix("192.0.2.0/24")
		twin := route("198.51.100.0/24", c.route.Paths...) // the same paths, but never the same limit
		twin.MTU = 600
		hop := New(links, NewRoutes([]Route{twin, c.route}, nil), neighbours).Lookup(addr("192.0.2.1"), 0)
		if hop.Reach != c.reach || hop.MTU != c.mtu {
			t.Errorf("%s: %+v, want reach %d and MTU %d", name, hop, c.reach, c.mtu)
		}
	}
}

func TestAPortHasTheMTUOfItsDevice(t *testing.T) {
	table := New([]Link{
		{MTU: 1400, VLAN: 100, Parent: Device{MTU: 9000}}, {MTU: 1280, Port: 1}, {MTU: 1500, VLAN: 200, Parent: Device{MTU: 9000}},
	}, NewRoutes(nil, nil), nil)
	if trunk, plain := table.PortMTU(0), table.PortMTU(1); trunk != 9000 || plain != 1280 {
		t.Errorf("MTUs are %d and %d, want 9000 and 1280", trunk, plain)
	}
}

func TestOnlyLookupMarksUse(t *testing.T) {
	table := sampleTable()
	table.Describe(addr("10.0.0.11"))
	table.Lookup(addr("10.3.0.1"), 0)
	table.Lookup(addr("10.0.0.1"), 0)
	used := table.TakeUsed()
	if len(used) != 2 || !slices.Contains(used, NextHop{addr("fe80::1"), eth1}) || !slices.Contains(used, NextHop{addr("10.0.0.1"), eth0}) {
		t.Errorf("used = %v", used)
	}
	if again := table.TakeUsed(); len(again) != 0 {
		t.Errorf("still marked: %v", again)
	}
}

func TestEqualSeesOnlyEffectiveChanges(t *testing.T) {
	a, b := route("10.0.0.0/8", via("10.0.0.1", eth0)), route("10.0.0.0/8", via("10.0.0.2", eth0))
	base := NewRoutes([]Route{a}, nil)
	if !base.Equal(NewRoutes([]Route{a, b}, nil)) {
		t.Error("a shadowed route made a difference")
	}
	for name, other := range map[string]*Routes{
		"gateway":    NewRoutes([]Route{b}, nil),
		"route MTU":  NewRoutes([]Route{{Prefix: a.Prefix, Paths: a.Paths, MTU: 1400}}, nil),
		"prefix":     NewRoutes([]Route{route("10.0.0.0/9", a.Paths...)}, nil),
		"address":    NewRoutes([]Route{a}, []Address{{Prefix: prefix("10.0.0.9/8")}}),
		"remembered": NewRoutes([]Route{a}, nil, Subnet{a.Prefix, eth0}),
	} {
		if base.Equal(other) {
			t.Errorf("another %s made no difference", name)
		}
	}
}

// slowLookup is the obvious form of Lookup, for routes with one path.
func slowLookup(routes []Route, neighbours map[NextHop][6]byte, dst netip.Addr) Hop {
	var best *Route
	for i, r := range routes {
		if r.Prefix.Contains(dst) && (best == nil || r.Prefix.Bits() > best.Prefix.Bits() ||
			r.Prefix.Bits() == best.Prefix.Bits() && r.Metric < best.Metric) {
			best = &routes[i]
		}
	}
	if best == nil || best.Kind == Discard {
		return Hop{Reach: Unreachable, MTU: MaxMTU}
	}
	path := best.Paths[0]
	if mac, ok := neighbours[path.nextHop(dst)]; ok && best.Kind == Forward && path.Ifindex <= eth1 {
		return Hop{MAC: mac, Link: uint8(path.Ifindex - eth0), Reach: Direct, MTU: MaxMTU}
	}
	return Hop{Reach: ViaKernel, MTU: MaxMTU}
}

func TestLookupAgreesWithLinearSearch(t *testing.T) {
	var hosts []netip.Addr
	for n := range byte(32) {
		hosts = append(hosts, netip.AddrFrom4([4]byte{10, 0, 0, n}), netip.AddrFrom16([16]byte{0: 0xfd, 15: n}))
	}
	host, ifindex := rapid.SampledFrom(hosts), rapid.IntRange(eth0, eth1+1)
	anyRoute := rapid.Custom(func(t *rapid.T) Route {
		to, path := host.Draw(t, "to"), Path{Ifindex: ifindex.Draw(t, "ifindex")}
		if rapid.Bool().Draw(t, "gateway") {
			path.Gateway = host.Draw(t, "via")
		}
		return Route{
			Prefix: netip.PrefixFrom(to, to.BitLen()-rapid.IntRange(0, 10).Draw(t, "host bits")),
			Kind:   rapid.SampledFrom([]Kind{Forward, Forward, Forward, Kernel, Discard}).Draw(t, "kind"),
			Metric: rapid.Uint64Range(0, 2).Draw(t, "metric"),
			Paths:  []Path{path},
		}
	})
	rapid.Check(t, func(t *rapid.T) {
		routes := rapid.SliceOf(anyRoute).Draw(t, "routes")
		var neighbours []Neighbour
		macs := map[NextHop][6]byte{}
		for n := range rapid.Byte().Draw(t, "neighbours") {
			hop := NextHop{host.Draw(t, "neighbour"), ifindex.Draw(t, "on")}
			neighbours, macs[hop] = append(neighbours, Neighbour{hop, mac(n)}), mac(n)
		}
		table := New(links, NewRoutes(routes, nil), neighbours)
		for _, dst := range hosts {
			if got, want := table.Lookup(dst, 0), slowLookup(routes, macs, dst); got != want {
				t.Fatalf("Lookup(%s) = %v, want %v", dst, got, want)
			}
		}
	})
}
