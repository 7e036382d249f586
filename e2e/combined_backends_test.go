package e2e

import (
	"maps"
	"testing"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/site"
)

// Each cohort stays silent to the end, so it has nothing but the earlier owners to depend on.
func TestSRVAndPoolCommandsInAFleetWithOnChange(t *testing.T) {
	s := newSyncRig(t, site.DSR, site.IPv4, 2)
	a, b, servers := s.nodes[0], s.nodes[1], s.Backends
	var zone *unbound
	for _, n := range s.nodes {
		zone = n.newUnbound("")
		n.pool()["backends"], n.pool()["health"] = []site.Keys{{"srv": srvName}}, healthzCheck()
		n.trackOnChange(outlastsTheTest)
	}
	zone.serve(srvRecord(10, 1, 0, servers[0]))
	a.join()
	b.join()
	var silent []*backend.Flow
	awaitStates := func(states ...string) {
		t.Helper()
		for _, n := range s.nodes {
			for i, state := range states {
				n.awaitBackendState(state, servers[i])
			}
		}
		silent = append(silent, s.openMany("tcp", 12)...)
	}
	awaitStates("up")

	// A backup is in no Maglev table, so only the configuration shows that one node lacks it.
	a.poolCommand("add", s.backendName(servers[2]), "--backup")
	b.awaitStatus("a warning", func(s admin.Status) bool { return s.Fleet.Peers[0].ConfigDiffers })
	b.poolCommand("add", s.backendName(servers[2]), "--backup")
	b.awaitStatus("no warning", func(s admin.Status) bool { return len(s.Fleet.Warnings) == 0 })

	zone.serve(srvRecord(10, 1, 0, servers[0]), srvRecord(10, 3, 0, servers[1]))
	awaitStates("up", "up", "standby")
	s.routeTo(b)
	a.backendCommand("drain", servers[0].Name+".lab.test", "--fleet")
	awaitStates("draining", "up", "standby")
	for _, n := range s.nodes {
		n.pool()["backends"] = s.backendName(servers[2]) // which ends the command, until the rollback
		delete(n.pool(), "resolve_interval")
		n.reload()
	}
	awaitStates("draining", "draining", "up")
	for _, n := range s.nodes {
		n.command("rollback")
	}
	awaitStates("draining", "up", "standby")

	a.awaitStatus("the peer's flows", func(s admin.Status) bool { return s.Flows.Tracked >= b.status().Flows.Tracked })
	b.crash()
	s.routeTo(a)
	s.expectAlive(silent...)
}

func TestARollbackLosesNoPoolCommand(t *testing.T) {
	withoutOffload(t)
	r := newPoolRig(t, site.FullNAT, site.IPv6, 3)
	b, names := r.Backends, site.Addresses(r.Backends, r.family)
	r.useBackends(b[0])
	r.start()
	r.poolCommand("add", names[1])
	r.poolCommand("remove", names[0])
	r.useBackends(b[1], b[2]) // the file catches up, which ends both commands
	r.reload()
	r.poolCommand("remove", names[2])
	expect := func(edits map[string]string) {
		t.Helper()
		r.expectServing(b[1])
		if got := r.poolStatus(site.Pool).Edits; !maps.Equal(got, edits) {
			t.Fatalf("the edits are %v, want %v", got, edits)
		}
	}
	for _, backToTheFile := range []func(){r.reload, r.upgrade, func() { r.kill(); r.start() }} {
		r.command("rollback")
		r.poolCommand("weight", names[1], "2")
		expect(map[string]string{names[0]: "removed", names[1]: "added, weight 2"})
		backToTheFile()
		expect(map[string]string{names[2]: "removed"})
	}
	r.command("rollback")
	r.poolCommand("reset")
	r.expectServing(b[0])
	r.reload()
	r.expectServing(b[1:]...)
}
