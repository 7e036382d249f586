package verdict

import (
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/cluster/fleet"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/pool"
)

// seeing is a node for which the pools p and q are like those of these names.
func seeing(p, q string) Facts {
	return Facts{Pools: map[string]pool.Condition{"p": pools[p], "q": pools[q]}, Eager: true}
}

func anycast(cfg *config.Config) *config.Config {
	cfg.BGP = &config.BGP{Peers: make([]config.BGPPeer, 2), HoldTime: time.Hour}
	return cfg
}

func announcedBeside(cfg *config.Config, own, peer Facts) []netip.Addr {
	own.Peers = []*fleet.Standing{&Judge(cfg, &peer).standing}
	return Judge(cfg, &own).Announced
}

func TestStepsBackOnlyForAPeerThatDoesBetter(t *testing.T) {
	shared := func() *config.Config { return configOf(dsr("p", vip4), dsr("q", vip4)) }
	apart := func() *config.Config { return configOf(dsr("p", vip4), dsr("q", other4)) }
	well, panics := seeing("up", "up"), seeing("panic", "up")
	but := func(change func(*Facts)) Facts {
		facts := well
		change(&facts)
		return facts
	}
	oneFamily := seeing("dual", "up")
	oneFamily.Pools["p"] = pool.Condition{IPv4: healthy, IPv6: pool.GroupCondition{Members: 2, Down: 2, CutOff: true}, Tunnel: healthy}
	steppedBack := panics
	steppedBack.Peers = []*fleet.Standing{&Judge(shared(), &well).standing}
	stays := []netip.Addr{vip4}
	for name, c := range map[string]struct {
		cfg       *config.Config
		own, peer Facts
		want      []netip.Addr
	}{
		"panic here":                {shared(), panics, well, nil},
		"panic everywhere":          {shared(), panics, panics, stays},
		"panic here, none there":    {shared(), panics, seeing("dead", "up"), stays},
		"one pool of two":           {anycast(shared()), seeing("dead", "up"), well, nil},
		"one pool of two for all":   {shared(), seeing("dead", "up"), seeing("dead", "up"), stays},
		"each lacks another pool":   {anycast(shared()), seeing("dead", "up"), seeing("up", "dead"), stays},
		"some backends":             {shared(), seeing("half", "up"), well, stays},
		"one address, anycast":      {anycast(apart()), panics, seeing("up", "panic"), []netip.Addr{other4}},
		"one address, keepalived":   {apart(), seeing("dead", "up"), well, nil},
		"one each, keepalived":      {apart(), seeing("up", "dead"), seeing("dead", "up"), stays},
		"one family of a tunnel":    {configOf(packets(config.ModeIPIP, "p", vip4)), oneFamily, seeing("dual", "up"), nil},
		"one family of http":        {configOf(routes(vip4, "p")), oneFamily, seeing("dual", "up"), stays},
		"one route's pool of http":  {configOf(routes(vip4, "p", "q")), seeing("dead", "up"), well, nil},
		"the peer has stepped back": {shared(), seeing("panic", "dead"), steppedBack, nil},
		"the peer is drained":       {shared(), panics, but(func(f *Facts) { f.Drained = true }), stays},
		"the peer starts":           {shared(), panics, but(func(f *Facts) { f.Holds = []string{"catching up"} }), stays},
		"the peer stops":            {shared(), panics, but(func(f *Facts) { f.Stopping = true }), stays},
		"the peer hangs":            {shared(), panics, but(func(f *Facts) { f.WorkersHung = true }), stays},
		"the peer lacks a session":  {anycast(shared()), panics, but(func(f *Facts) { f.Weaknesses = []admin.Reason{admin.Weakness("bgp_session", "down")} }), stays},
		"the peer lacks the address": {
			anycast(apart()), panics, but(func(f *Facts) { f.Packets.Unheld = map[netip.Addr]bool{vip4: true} }), []netip.Addr{vip4, other4},
		},
	} {
		if got := announcedBeside(c.cfg, c.own, c.peer); !slices.Equal(got, c.want) {
			t.Errorf("%s: it announces %v, want %v", name, got, c.want)
		}
	}
	panics.Peers = []*fleet.Standing{&Judge(configOf(dsr("q", other4)), &well).standing}
	if !Judge(shared(), &panics).Node.Ready {
		t.Error("it steps back for a peer that has other addresses")
	}
}

// missing is a node for which a backend of pool p is silent, and up for a peer.
func missing(lost bool) Facts {
	facts, group := seeing("half", "up"), pools["half"].IPv4
	group.Misses, group.Lost = true, lost
	facts.Pools["p"] = ipv4Only(group)
	return facts
}

func floating(facts Facts) Facts {
	facts.Packets.VIPsElsewhere = true
	return facts
}

func TestStepsBackForSomeBackendsOnlyIfHalfTheFleetIsLeft(t *testing.T) {
	well, lost, drained, yielded, back := seeing("up", "up"), missing(true), seeing("up", "up"), missing(true), missing(true)
	routed, floats := anycast(configOf(dsr("p", vip4), dsr("q", vip4))), configOf(dsr("p", vip4), dsr("q", vip4))
	drained.Drained, back.Settled = true, map[netip.Addr]bool{vip4: true}
	yielded.Peers = []*fleet.Standing{&Judge(routed, &well).standing}
	for name, c := range map[string]struct {
		cfg   *config.Config
		own   Facts
		peers []Facts
		want  string
	}{
		"a pair":                     {routed, lost, []Facts{well}, "peer_better"},
		"not settled":                {routed, missing(false), []Facts{well}, "backends_down"},
		"two of four":                {routed, lost, []Facts{yielded, well, well}, "peer_better"},
		"two of three":               {routed, lost, []Facts{lost, well}, "backends_lost"},
		"one has stepped back":       {routed, lost, []Facts{yielded, well}, "backends_lost"},
		"a drained peer is not free": {routed, lost, []Facts{lost, well, drained}, "backends_lost"},
		"the peer is worse":          {routed, lost, []Facts{seeing("up", "dead")}, "backends_lost"},
		"the peer may be next":       {routed, lost, []Facts{missing(false)}, "backends_lost"},
		"a backend dies afterwards":  {routed, back, []Facts{missing(false)}, "peer_better"},
		"the peer loses one too":     {routed, back, []Facts{lost}, "backends_lost"},
		"one standby is enough":      {floats, lost, []Facts{floating(lost), floating(well)}, "peer_better"},
	} {
		for _, peer := range c.peers {
			c.own.Peers = append(c.own.Peers, &Judge(c.cfg, &peer).standing)
		}
		if v := Judge(c.cfg, &c.own); v.Node.Reasons[0].Code != c.want || v.Node.Ready == (c.want == "peer_better") || v.standing.Yields == v.Node.Ready {
			t.Errorf("%s: the node is %+v, and its standing %+v", name, v.Node, v.standing)
		}
	}
}

func TestReturnsForGoodIfNoPeerTakesTheFloatingVIPs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cfg, well, lost := configOf(dsr("p", vip4)), seeing("up", "up"), missing(true)
		k := NewKeeper(Options{Log: zap.NewNop(), Changed: func(*config.Config, *Verdict) {}})
		expect := func(after time.Duration, own, peer Facts, ready bool) {
			t.Helper()
			time.Sleep(after)
			k.SetPeers([]*fleet.Standing{&Judge(cfg, &peer).standing})
			own.Eager = false
			if node := k.Update(cfg, own).Node; node.Ready != ready {
				t.Fatalf("the node is %+v", node)
			}
		}
		expect(0, lost, floating(well), false)
		expect(time.Hour, floating(lost), floating(well), false)
		expect(time.Second, floating(lost), well, false)
		expect(time.Hour, floating(lost), floating(well), false)
		expect(takeoverTimeout, floating(lost), floating(well), true)
		expect(3*time.Second, lost, floating(well), true)
		expect(time.Hour, lost, floating(well), true)
		expect(time.Hour, floating(lost), floating(well), true)
		expect(time.Hour, lost, floating(well), true) // a third node has had them, unheard
		expect(0, lost, floating(well), false)
	})
}

func TestWaitsForItsPeersToNoticeTheSameFailure(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cfg, well, panics := configOf(dsr("p", vip4)), seeing("up", "up"), seeing("panic", "up")
		condition := pools["panic"]
		condition.Spread, panics.Eager = 3*time.Second, false
		panics.Pools["p"] = condition
		k := NewKeeper(Options{Log: zap.NewNop(), Changed: func(*config.Config, *Verdict) {}})
		expect := func(after time.Duration, peer Facts, ready bool) {
			t.Helper()
			time.Sleep(after)
			k.SetPeers([]*fleet.Standing{&Judge(cfg, &peer).standing})
			if node := k.Update(cfg, panics).Node; node.Ready != ready {
				t.Fatalf("the node is %+v", node)
			}
		}
		expect(0, well, false) // it has drawn no traffic yet
		expect(0, panics, true)
		expect(time.Hour, well, true)
		expect(3*time.Second, panics, true)
		expect(0, well, true)
		expect(3*time.Second, well, true)
		expect(reportDelay, well, false)
	})
}
