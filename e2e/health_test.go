package e2e

import (
	"net/http"
	"slices"
	"testing"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/site"
)

func TestSickBackendKeepsItsConnectionsButNotItsUDPFlows(t *testing.T) {
	eachModeOnce(t, site.Modes, 2, func(t *testing.T, r *rig) {
		sick := r.Backends[0]
		r.pool()["health"] = healthzCheck()
		r.startChecked()
		connection, sender := r.flowOn("tcp", sick), r.flowOn("udp", sick)
		sick.Server.SetHealthy(false)
		r.awaitSenderMoved(sender)
		r.awaitServing(r.Backends[1])
		r.expectAlive(connection)

		m := r.member(sick)
		if last := m.LastCheck; m.State != "down" || last.OK || last.DurationSeconds <= 0 || len(m.Transitions) != 2 {
			t.Fatalf("the status shows %+v after %+v", m, last)
		}
		expectText(t, m.Transitions[1].Reason, "http check failed", "503")
		awaitOutput(t, r.fwd.Process, "backend down")
		sick.Server.SetHealthy(true)
		r.awaitServing(r.Backends...)
		r.expectAlive(connection)
	})
}

func TestClientsOfADeadBackendAreResetOrMoved(t *testing.T) {
	eachModeOnce(t, site.Modes, 2, func(_ *testing.T, r *rig) {
		dead := r.Backends[0]
		r.pool()["health"] = quickCheck("tcp", site.Keys{"fall": 3})
		r.startChecked()
		idle, waiting, sender := r.flowOn("tcp", dead), r.flowOn("tcp", dead), r.flowOn("udp", dead)
		bystander := r.flowOn("tcp", r.Backends[1])
		r.expectAlive(idle, waiting)
		r.unplug(dead)
		_, err := waiting.Conn.Write([]byte("a request that is never answered"))
		r.check(err)

		r.awaitSenderMoved(sender)
		r.expectReset(idle.Conn)
		r.expectReset(waiting.Conn)
		r.expectAlive(bystander)
		r.expectServing(r.Backends[1])

		r.order("drain", r.listed(r.Backends[1])) // a draining backend is still checked
		r.unplug(r.Backends[1])
		r.expectReset(bystander.Conn)
	})
}

func TestClientsOfAFrozenServerAreReset(t *testing.T) {
	const port = 9000
	r := newPoolRig(t, site.NAT, site.IPv4, 1)
	r.serveStalled(r.Backends[0], port, func(*http.Request) bool { return true })
	r.start()
	flow := r.open("tcp", r.echo())
	r.pool()["health"] = quickCheck("http", site.Keys{"port": port, "timeout": "100ms"})
	r.reload()
	r.expectReset(flow.Conn)
	r.awaitVerdict(site.Pool, "frozen")
}

func TestDownBackendGetsNoPacketInTwentyReloads(t *testing.T) {
	r := newPoolRig(t, site.NAT, site.IPv4, 3)
	down, check := r.Backends[0], healthzCheck()
	r.pool()["health"] = check
	down.Server.SetHealthy(false)
	r.start()
	r.awaitMembers("down", down)
	r.reload() // returns once the workers know
	before := r.member(down)

	stop := r.repeat(r.requestOnce)
	for round := range 20 {
		check["interval"] = []string{"100ms", "1h"}[round%2]
		r.pool()["policy"] = []string{"maglev", "least_conn", "round_robin"}[round%3]
		r.pool()["backends"] = site.Addresses(r.Backends[:2+round%2], r.family)
		r.reload()
		r.spread(3)
		r.openMany("udp", 3)
	}
	stop()
	after := r.member(down)
	if after.PacketsIn != 0 || down.Server.Served() != 0 || !slices.Equal(after.Transitions, before.Transitions) {
		t.Errorf("the down backend served %d requests; it was %+v and is %+v", down.Server.Served(), before, after)
	}
}

func TestBackendsServeBeforeTheirFirstCheckOnlyAtStart(t *testing.T) {
	const port = 9000
	r := newPoolRig(t, site.FullNAT, site.IPv6, 3)
	for _, b := range r.Backends {
		r.serveStalled(b, port, func(*http.Request) bool { return true })
	}
	r.pool()["backends"] = site.Addresses(r.Backends[:2], r.family)
	r.pool()["health"] = site.Keys{"type": "http", "port": port, "interval": "1h", "timeout": "1h"}
	r.start()
	r.expectServing(r.Backends[:2]...)
	r.stopAndStart()
	r.expectServing(r.Backends[:2]...)
	if last := r.member(r.Backends[0]).LastCheck; last != nil {
		t.Fatalf("a check has ended already: %+v", last)
	}

	r.pool()["backends"] = site.Addresses(r.Backends, r.family)
	r.reload()
	r.awaitMembers("down", r.Backends[2])
	r.expectServing(r.Backends[:2]...)

	r.pool()["backends"] = site.Addresses(r.Backends[2:], r.family)
	r.reload()
	r.expectServing(r.Backends[2])
}

func TestRiseAndFallCountChecksButTheFirstDecidesAlone(t *testing.T) {
	r := newPoolRig(t, site.DSR, site.IPv4, 2)
	sick, falling, check := r.Backends[0], r.Backends[1], healthzCheck()
	check["rise"], check["fall"], check["interval"] = 1000, 1000, "50ms"
	r.pool()["health"] = check
	sick.Server.SetHealthy(false)
	r.start()
	r.awaitMembers("down", sick)
	r.awaitMember(falling, "checked", func(m admin.Backend) bool { return m.LastCheck != nil })

	sick.Server.SetHealthy(true)
	falling.Server.SetHealthy(false)
	for _, b := range r.Backends {
		enough := b.Server.Checks() + 5
		r.awaitMember(b, "checked five more times", func(admin.Backend) bool { return b.Server.Checks() >= enough })
	}
	r.expectServing(falling)
	check["rise"], check["fall"] = 5, 5
	r.reload()
	r.awaitMembers("up", sick)
	r.awaitServing(sick)
}

func TestPanicFailsOpen(t *testing.T) {
	r := newPoolRig(t, site.NAT, site.IPv6, 3)
	r.pool()["health"], r.pool()["panic_threshold"] = healthzCheck(), 50
	r.startChecked()
	r.Backends[0].Server.SetHealthy(false)
	r.awaitServing(r.Backends[1:]...)

	r.Backends[1].Server.SetHealthy(false)
	r.awaitServing(r.Backends...)
	r.awaitMembers("down", r.Backends[:2]...)
	if !r.poolStatus(site.Pool).Panic {
		t.Error("the status shows no panic")
	}
	r.order("drain", r.listed(r.Backends[2]))
	r.expectServing(r.Backends[:2]...)

	r.Backends[0].Server.SetHealthy(true)
	r.awaitServing(r.Backends[0])
}

func TestBackupTakesOverAndThenNobodyIsLeft(t *testing.T) {
	eachModeOnce(t, site.Modes, 2, func(_ *testing.T, r *rig) {
		primary, backup := r.Backends[0], r.Backends[1]
		r.pool()["backends"] = []site.Keys{{"address": r.listed(primary)}, {"address": r.listed(backup), "backup": true}}
		r.pool()["health"] = healthzCheck()
		r.startChecked()
		r.awaitMembers("standby", backup)
		r.expectServing(primary)

		primary.Server.SetHealthy(false)
		r.awaitServing(backup)
		flow := r.open("tcp", r.echo())
		backup.Server.SetHealthy(false)
		r.awaitMembers("down", backup)
		r.reload() // returns once the workers know
		r.expectTurnedAway()

		backup.Server.SetHealthy(true)
		primary.Server.SetHealthy(true)
		r.awaitMembers("standby", backup)
		r.awaitServing(primary)
		r.expectAlive(flow)
	})
}

// The healthy IPv6 primary must not keep the IPv4 backup on standby.
func TestFamiliesAreJudgedApart(t *testing.T) {
	r := newPoolRig(t, site.NAT, site.IPv4, 2)
	r.config = r.Config(site.Families...)
	sick, backup := r.Backends[0], r.Backends[1]
	r.pool()["health"] = quickCheck("tcp", site.Keys{"port": backend.HTTPPort, "timeout": "5s"})
	r.pool()["backends"] = []site.Keys{
		{"address": sick.Addrs[site.IPv4].String()},
		{"address": backup.Addrs[site.IPv4].String(), "backup": true},
		{"address": backup.Addrs[site.IPv6].String()},
	}
	r.startChecked()
	sick.Server.Kill()
	r.awaitServing(backup)
}
