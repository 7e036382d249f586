package e2e

import (
	"net/http"
	"slices"
	"testing"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/site"
)

func TestUnhealthyBackendKeepsTCPButNotUDPFlows(t *testing.T) {
	eachModeOnce(t, site.Modes, 2, func(t *testing.T, r *rig) {
		unhealthy := r.Backends[0]
		r.pool()["health"] = healthzCheck()
		r.startAndAwaitChecks()
		connection, sender := r.flowOn("tcp", unhealthy), r.flowOn("udp", unhealthy)
		unhealthy.Server.SetHealthy(false)
		r.awaitUDPFlowMoved(sender)
		r.awaitServing(r.Backends[1])
		r.expectAlive(connection)

		shown := r.backendStatus(unhealthy)
		if last := shown.LastCheck; shown.State != "down" || last.OK || last.DurationSeconds <= 0 || len(shown.Transitions) != 2 {
			t.Fatalf("the status shows %+v after %+v", shown, last)
		}
		expectText(t, shown.Transitions[1].Reason, "http check failed", "503")
		awaitOutput(t, r.fwd.Process, "backend down")
		unhealthy.Server.SetHealthy(true)
		r.awaitServing(r.Backends...)
		r.expectAlive(connection)
	})
}

func TestClientsOfADeadBackendAreResetOrMoved(t *testing.T) {
	eachModeOnce(t, site.Modes, 2, func(_ *testing.T, r *rig) {
		dead := r.Backends[0]
		r.pool()["health"] = quickCheck("tcp", site.Keys{"fall": 3})
		r.startAndAwaitChecks()
		idle, waiting, sender := r.flowOn("tcp", dead), r.flowOn("tcp", dead), r.flowOn("udp", dead)
		bystander := r.flowOn("tcp", r.Backends[1])
		r.expectAlive(idle, waiting)
		r.unplug(dead)
		_, err := waiting.Conn.Write([]byte("a request that is never answered"))
		r.check(err)

		r.awaitUDPFlowMoved(sender)
		r.expectReset(idle.Conn)
		r.expectReset(waiting.Conn)
		r.expectAlive(bystander)
		r.expectServing(r.Backends[1])

		r.backendCommand("drain", r.backendName(r.Backends[1])) // a draining backend is still checked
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
	r.awaitCheckResult(site.Pool, "frozen")
}

func TestDownBackendGetsNoPacketInTwentyReloads(t *testing.T) {
	r := newPoolRig(t, site.NAT, site.IPv4, 3)
	down, check := r.Backends[0], healthzCheck()
	r.pool()["health"] = check
	down.Server.SetHealthy(false)
	r.start()
	r.awaitBackendState("down", down)
	r.reload() // returns once the workers know
	before := r.backendStatus(down)

	stop := r.repeat(r.requestOnce)
	for round := range 20 {
		check["interval"] = []string{"100ms", "1h"}[round%2]
		r.pool()["policy"] = []string{"maglev", "least_conn", "round_robin"}[round%3]
		r.pool()["backends"] = site.Addresses(r.Backends[:2+round%2], r.family)
		r.reload()
		r.countByBackend(3)
		r.openMany("udp", 3)
	}
	stop()
	after := r.backendStatus(down)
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
	if last := r.backendStatus(r.Backends[0]).LastCheck; last != nil {
		t.Fatalf("a check has ended already: %+v", last)
	}

	r.pool()["backends"] = site.Addresses(r.Backends, r.family)
	r.reload()
	r.awaitBackendState("down", r.Backends[2])
	r.expectServing(r.Backends[:2]...)

	r.pool()["backends"] = site.Addresses(r.Backends[2:], r.family)
	r.reload()
	r.expectServing(r.Backends[2])
}

func TestRiseAndFallApplyAfterTheFirstCheck(t *testing.T) {
	r := newPoolRig(t, site.DSR, site.IPv4, 2)
	unhealthy, falling, check := r.Backends[0], r.Backends[1], healthzCheck()
	check["rise"], check["fall"], check["interval"] = 1000, 1000, "50ms"
	r.pool()["health"] = check
	unhealthy.Server.SetHealthy(false)
	r.start()
	r.awaitBackendState("down", unhealthy)
	r.awaitBackend(falling, "checked", func(shown admin.Backend) bool { return shown.LastCheck != nil })

	unhealthy.Server.SetHealthy(true)
	falling.Server.SetHealthy(false)
	for _, b := range r.Backends {
		enough := b.Server.HealthChecks() + 5
		r.awaitBackend(b, "checked five more times", func(admin.Backend) bool { return b.Server.HealthChecks() >= enough })
	}
	r.expectServing(falling)
	check["rise"], check["fall"] = 5, 5
	r.reload()
	r.awaitBackendState("up", unhealthy)
	r.awaitServing(unhealthy)
}

func TestPanicThresholdFailsOpen(t *testing.T) {
	r := newPoolRig(t, site.NAT, site.IPv6, 3)
	r.pool()["health"], r.pool()["panic_threshold"] = healthzCheck(), 50
	r.startAndAwaitChecks()
	r.Backends[0].Server.SetHealthy(false)
	r.awaitServing(r.Backends[1:]...)

	r.Backends[1].Server.SetHealthy(false)
	r.awaitServing(r.Backends...)
	r.awaitBackendState("down", r.Backends[:2]...)
	if !r.poolStatus(site.Pool).Panic {
		t.Error("the status shows no panic")
	}
	r.backendCommand("drain", r.backendName(r.Backends[2]))
	r.expectServing(r.Backends[:2]...)

	r.Backends[0].Server.SetHealthy(true)
	r.awaitServing(r.Backends[0])
}

func TestBackupFailoverAndFailback(t *testing.T) {
	eachModeOnce(t, site.Modes, 2, func(_ *testing.T, r *rig) {
		primary, backup := r.Backends[0], r.Backends[1]
		r.pool()["backends"] = []site.Keys{{"address": r.backendName(primary)}, {"address": r.backendName(backup), "backup": true}}
		r.pool()["health"] = healthzCheck()
		r.startAndAwaitChecks()
		r.awaitBackendState("standby", backup)
		r.expectServing(primary)

		primary.Server.SetHealthy(false)
		r.awaitServing(backup)
		flow := r.open("tcp", r.echo())
		backup.Server.SetHealthy(false)
		r.awaitBackendState("down", backup)
		r.reload() // returns once the workers know
		r.expectRejected()

		backup.Server.SetHealthy(true)
		primary.Server.SetHealthy(true)
		r.awaitBackendState("standby", backup)
		r.awaitServing(primary)
		r.expectAlive(flow)
	})
}

// The healthy IPv6 primary must not keep the IPv4 backup on standby.
func TestBackupFailoverIsPerAddressFamily(t *testing.T) {
	r := newPoolRig(t, site.NAT, site.IPv4, 2)
	r.config = r.Config(site.Families...)
	unhealthy, backup := r.Backends[0], r.Backends[1]
	r.pool()["health"] = quickCheck("tcp", site.Keys{"port": backend.HTTPPort, "timeout": "5s"})
	r.pool()["backends"] = []site.Keys{
		{"address": unhealthy.Addrs[site.IPv4].String()},
		{"address": backup.Addrs[site.IPv4].String(), "backup": true},
		{"address": backup.Addrs[site.IPv6].String()},
	}
	r.startAndAwaitChecks()
	unhealthy.Server.Kill()
	r.awaitServing(backup)
}
