package verdict

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l4"
	"example.com/fwd/internal/l4/plan"
	"example.com/fwd/internal/pool"
)

var vip4, vip6, other4 = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("192.0.2.2")

func ipv4Only(g pool.GroupCondition) pool.Condition { return pool.Condition{IPv4: g, Tunnel: g} }

var healthy = pool.GroupCondition{Members: 2, Serving: 2, Passing: 2}

var pools = map[string]pool.Condition{
	"up":        ipv4Only(healthy),
	"dual":      {IPv4: healthy, IPv6: healthy, Tunnel: healthy},
	"half":      ipv4Only(pool.GroupCondition{Members: 2, Serving: 1, Passing: 1, Down: 1}),
	"dead":      ipv4Only(pool.GroupCondition{Members: 2, Down: 2}),
	"panic":     ipv4Only(pool.GroupCondition{Members: 2, Serving: 2, Down: 2, Panic: true}),
	"new":       ipv4Only(pool.GroupCondition{Members: 2, Serving: 2, Unchecked: 2}),
	"overruled": ipv4Only(pool.GroupCondition{Members: 2, Serving: 2, Down: 2}),
	"stale":     {IPv4: healthy, Tunnel: healthy, Unresolved: 1, Incomplete: true},
}

func packets(mode config.Mode, pool string, addrs ...netip.Addr) config.Service {
	s := config.Service{Mode: mode, Pool: pool}
	for _, addr := range addrs {
		s.Listen = append(s.Listen, config.Listen{Addr: addr})
	}
	return s
}

func dsr(pool string, addrs ...netip.Addr) config.Service {
	return packets(config.ModeDSR, pool, addrs...)
}

// routes is an HTTP service that redirects, and has a route to each pool.
func routes(addr netip.Addr, pools ...string) config.Service {
	s := packets(config.ModeHTTP, "", addr)
	s.Proxy = &config.ProxyService{Routes: []config.Route{{Redirect: &config.Redirect{}}}}
	for _, name := range pools {
		s.Proxy.Routes = append(s.Proxy.Routes, config.Route{Pools: []config.WeightedPool{{Pool: name, Weight: 1}, {Pool: "up"}}})
	}
	return s
}

func configOf(services ...config.Service) *config.Config {
	for i := range services {
		services[i].Name = fmt.Sprint("s", i)
	}
	return &config.Config{Services: services, Dataplane: config.Dataplane{SNAT: []netip.Addr{other4}}}
}

func describe(state admin.State, reasons []admin.Reason) string {
	text := string(state)
	for _, reason := range reasons {
		text += " " + reason.Code
	}
	return text
}

func TestJudge(t *testing.T) {
	type services = []config.Service
	both := []netip.Addr{vip4, vip6}
	unheld := func(addr netip.Addr, failed bool) Facts {
		return Facts{Packets: l4.Facts{Unheld: map[netip.Addr]bool{addr: true}, HoldingFailed: failed}}
	}
	unrouted := func(n int) Facts {
		return Facts{Packets: l4.Facts{Unrouted: map[string]plan.FamilyCount{"up": {IPv4: n}}}}
	}
	for name, c := range map[string]struct {
		services services
		facts    Facts
		// The first service's families, the node, and the announcements.
		want string
	}{
		"all well":               {services{dsr("dual", both...)}, Facts{}, "serving, serving | serving | [192.0.2.1 2001:db8::1]"},
		"a backend down":         {services{dsr("half", vip4)}, Facts{}, "degraded backends_down | degraded backends_down | [192.0.2.1]"},
		"all down":               {services{dsr("dead", vip4)}, Facts{}, "failing no_backend | failing no_service no_backend | []"},
		"one service of two":     {services{dsr("dead", vip4, other4), dsr("up", vip4)}, Facts{}, "failing no_backend | degraded no_backend | [192.0.2.1]"},
		"panic":                  {services{dsr("panic", vip4)}, Facts{}, "degraded panic | degraded panic | [192.0.2.1]"},
		"overruled by the fleet": {services{dsr("overruled", vip4)}, Facts{}, "failing no_backend | failing no_service no_backend | []"},
		"stale names":            {services{dsr("stale", vip4)}, Facts{}, "degraded unresolved backends_left_out | degraded unresolved backends_left_out | [192.0.2.1]"},
		"a family lacks":         {services{dsr("up", both...)}, Facts{}, "serving, failing no_backend | degraded no_backend | [192.0.2.1]"},
		"a tunnel crosses":       {services{packets(config.ModeIPIP, "up", vip6)}, Facts{}, "serving | serving | [2001:db8::1]"},
		"unchecked":              {services{dsr("new", vip4)}, Facts{}, "failing unchecked | failing no_service unchecked | []"},
		"unchecked, reloaded":    {services{dsr("new", vip4, other4)}, Facts{Served: both}, "degraded unchecked | degraded unchecked | [192.0.2.1]"},
		"unchecked, upgraded":    {services{dsr("new", vip4)}, Facts{AllServed: true}, "degraded unchecked | degraded unchecked | [192.0.2.1]"},

		"routes well":                    {services{routes(vip6, "up")}, Facts{}, "serving | serving | [2001:db8::1]"},
		"some routes dead":               {services{routes(vip4, "up", "dead")}, Facts{}, "degraded no_backend | degraded no_backend | [192.0.2.1]"},
		"all routes dead":                {services{routes(vip4, "dead")}, Facts{}, "failing no_backend | failing no_service no_backend | []"},
		"only redirects":                 {services{routes(vip4)}, Facts{}, "serving | serving | [192.0.2.1]"},
		"redirects to a dead":            {services{routes(vip4), routes(vip4, "dead")}, Facts{}, "serving | failing no_service no_backend | []"},
		"a wildcard redirects to a dead": {services{routes(netip.IPv4Unspecified()), routes(vip4, "dead")}, Facts{}, "serving | failing no_service no_backend | []"},
		"HTTP at a VIP not held":         {services{routes(vip4, "up")}, unheld(vip4, true), "failing address_not_held | failing no_service address_not_held | []"},
		"a wildcard":                     {services{routes(netip.IPv4Unspecified(), "up")}, Facts{}, "serving | serving | []"},

		"one link down":  {services{dsr("up", vip4)}, Facts{Packets: l4.Facts{Links: 2, LinksDown: []string{"a"}}}, "serving | degraded link_down | [192.0.2.1]"},
		"all links down": {services{dsr("up", vip4)}, Facts{Packets: l4.Facts{Links: 2, LinksDown: []string{"a", "b"}}}, "failing link_down | failing link_down | []"},
		"a faulty link":  {services{dsr("up", vip4)}, Facts{Packets: l4.Facts{Fault: "no"}}, "failing interface_fault | failing interface_fault | []"},
		"some unrouted":  {services{dsr("up", vip4)}, unrouted(1), "degraded no_route | degraded no_route | [192.0.2.1]"},
		"all unrouted":   {services{dsr("up", vip4)}, unrouted(2), "failing no_route | failing no_service no_route | []"},
		"a VIP not held": {services{dsr("dual", both...)}, unheld(vip6, false), "serving, failing address_not_held | degraded address_not_held | [192.0.2.1]"},
		"one of two":     {services{dsr("up", vip4, other4)}, unheld(vip4, true), "degraded address_not_held | degraded address_not_held | [192.0.2.2]"},
		"SNAT to come":   {services{packets(config.ModeFullNAT, "up", vip4)}, unheld(other4, false), "degraded address_not_held | degraded address_not_held | [192.0.2.1]"},
		"SNAT refused":   {services{packets(config.ModeFullNAT, "up", vip4)}, unheld(other4, true), "failing address_not_held | failing no_service address_not_held | []"},
		"not steered":    {services{dsr("up", vip4), dsr("up", other4)}, Facts{Packets: l4.Facts{Unsteered: map[config.Listen]bool{{Addr: vip4}: true}}}, "failing not_steered | degraded not_steered | [192.0.2.2]"},

		"hung workers": {services{dsr("up", vip4)}, Facts{WorkersHung: true}, "failing workers_hung | failing workers_hung | []"},
		"stalled loop": {services{dsr("up", vip4)}, Facts{LoopStalled: true}, "serving | failing loop_stalled | []"},
		"withheld":     {services{dsr("up", vip4)}, Facts{Stopping: true, Drained: true, Holds: []string{"x"}}, "serving | failing stopping drained starting | []"},
		"a weakness":   {services{dsr("up", vip4)}, Facts{Weaknesses: []admin.Reason{admin.Weakness("weak", "x")}}, "serving | degraded weak | [192.0.2.1]"},
	} {
		c.facts.Pools = pools
		v := Judge(configOf(c.services...), &c.facts)
		var families []string
		for _, f := range v.Services["s0"].Families {
			families = append(families, describe(f.State, f.Reasons))
		}
		if got := fmt.Sprint(strings.Join(families, ", "), " | ", describe(v.Node.State, v.Node.Reasons), " | ", v.Announced); got != c.want {
			t.Errorf("%s:\n got %s\nwant %s", name, got, c.want)
		}
	}
}

// crowd has n services, each with an address and a dead pool of its own.
func crowd(n int) (*config.Config, Facts) {
	services, facts := make([]config.Service, n), Facts{Pools: map[string]pool.Condition{}}
	for i := range services {
		services[i] = dsr(fmt.Sprint("p", i), netip.AddrFrom4([4]byte{198, 18, byte(i >> 8), byte(i)}))
		facts.Pools[services[i].Pool] = pools["dead"]
	}
	return configOf(services...), facts
}

func TestTheNodeSumsUpItsServices(t *testing.T) {
	cfg, facts := crowd(1000)
	cfg.Services[1].Pool = "p0"
	reasons := Judge(cfg, &facts).Node.Reasons
	if len(reasons) != 2+maxReasonsOfAKind || !strings.Contains(reasons[1].Text, "(service s0 and 1 more); see") || !strings.HasPrefix(reasons[4].Text, "996 more") {
		t.Errorf("%.1000v", fmt.Sprint(reasons))
	}
}

func BenchmarkJudge5000Services(b *testing.B) {
	cfg, facts := crowd(5000)
	for name := range facts.Pools {
		facts.Pools[name] = pools["up"]
	}
	for b.Loop() {
		Judge(cfg, &facts)
	}
}

// ACME's authority must reach a service that has no certificate yet.
func TestAServiceWithoutACertificateKeepsItsAddress(t *testing.T) {
	v := Judge(configOf(routes(vip4, "up")), &Facts{Pools: pools, ServiceWeaknesses: map[string][]admin.Reason{"s0": {admin.Failure("no_certificate", "none; wait")}}})
	if v.Services["s0"].State != admin.Failing || !v.Node.Ready || len(v.Announced) != 1 {
		t.Errorf("the verdict is %+v", v)
	}
}
