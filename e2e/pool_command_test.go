package e2e

import (
	"fmt"
	"maps"
	"net/http"
	"strings"
	"sync"
	"testing"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/site"
)

func (r *rig) poolCommand(verb string, args ...string) string {
	r.t.Helper()
	return r.command(append([]string{"pool", verb, site.Pool}, args...)...)
}

func TestPoolCommandsOutliveEverything(t *testing.T) {
	eachModeOnce(t, []site.Mode{site.FullNAT, site.DSR, site.IPIP}, 3, func(t *testing.T, r *rig) {
		names := site.Addresses(r.Backends, r.family)
		r.useBackends(r.Backends[:2]...)
		r.start()
		flow := r.flowOn("tcp", r.Backends[0])
		stop := r.repeat(r.requestOnce)
		r.poolCommand("add", names[2], "--weight=2")
		r.poolCommand("remove", names[0])
		expectText(t, r.poolCommand("weight", names[1], "3"), names[0]+": removed", names[1]+": weight 3", names[2]+": added, weight 2")
		stop()
		r.expectAlive(flow)
		expectText(t, r.command("status"), "by command: removed", "by command: weight 3", "by command: added")

		for _, event := range []func(){r.reload, func() { r.upgrade() }, func() { r.kill(); r.start() }, r.stopAndStart} {
			event()
			// The counts need not be exact: a SYN that meets an old connection at the backend takes a second turn.
			if got := r.countByBackend(10); len(got) != 2 || got[r.Backends[0].Name] != 0 {
				t.Fatalf("connections went to %v", got)
			}
			expectText(t, r.command("status"), "60%", "by command: weight 3", "40%", "by command: added, weight 2")
		}
		r.useBackends(r.Backends...) // the file catches up in part
		r.reload()
		if got := r.poolStatus(site.Pool).Edits; !maps.Equal(got, map[string]string{names[0]: "removed", names[1]: "weight 3"}) {
			t.Errorf("the edits are %v", got)
		}
		expectText(t, r.poolCommand("reset"), "is as its file says")
		r.stopAndStart()
		r.expectServing(r.Backends...)
	})
}

func TestPoolCommandsAreCheckedAsAFileIs(t *testing.T) {
	withoutOffload(t)
	r := newPoolRig(t, site.DSR, site.IPv4, 2)
	r.useBackends(r.Backends[0])
	r.start()
	for backend, want := range map[string]string{
		"203.0.113.9": "is not on-link", r.Balancer.Addrs[r.family].String(): "an address of this host", r.VIP[r.family].String(): "listen address", "a\x1b[2J": `"a\x1b[2J"`,
	} {
		r.expectCommandFails(want, "pool", "add", site.Pool, backend)
	}
	r.expectCommandFails("no backend would be left", "pool", "remove", site.Pool, r.backendName(r.Backends[0]))

	body := fmt.Sprintf(`{"pool": %q, "backend": %q, "weight": 4}`, site.Pool, r.backendName(r.Backends[1]))
	request, err := http.NewRequestWithContext(t.Context(), http.MethodPost, "http://fwd/v1/pool/add", strings.NewReader(body))
	r.check(err)
	response, err := adminTransport(r.fwd).RoundTrip(request)
	r.check(err)
	r.check(response.Body.Close())
	if shown := r.backendStatus(r.Backends[1]); response.StatusCode != http.StatusOK || shown.Weight != 4 || shown.Edited != "added, weight 4" {
		t.Fatalf("%s, and then %+v", response.Status, shown)
	}
	_, err = r.fwd.Upgrade(t.Context(), "--binary", releasedBinary(t))
	expectFailure(t, err, "would undo what `fwd pool` has changed")

	// A file that clashes with a command is refused while fwd runs, but does not prevent a start.
	r.poolCommand("weight", r.backendName(r.Backends[0]), "2")
	r.config.Dataplane["snat"] = []string{r.backendName(r.Backends[1])}
	r.config.Dataplane["manage_addresses"] = false
	r.check(r.fwd.WriteConfig(r.config))
	r.expectReloadFails("fwd pool reset", "an snat address")
	r.stopAndStart()
	if got := r.poolStatus(site.Pool).Edits; len(got) != 1 {
		t.Errorf("the edits are %v", got)
	}
	expectText(t, r.command("status"), "are undone")
}

func TestPoolCommandsGoThroughEtcd(t *testing.T) {
	withoutOffload(t)
	r := newEtcdRig(t, 1, "http")
	a, b, names := r.Members[0], r.Members[1], site.Addresses(r.Backends, site.Families...)
	r.startEtcd()
	r.startFollowing()
	expectEdits := func(n int) {
		t.Helper()
		for _, m := range r.Members {
			r.awaitStatus(m, fmt.Sprint(n, " edits"), func(s admin.Status) bool { return len(s.Pools[0].Edits) == n })
		}
	}
	var commands sync.WaitGroup
	for i, name := range names {
		commands.Go(func() {
			if _, err := r.Members[i%2].Fwd.Command(t.Context(), "pool", "weight", site.Pool, name, "7"); err != nil {
				t.Error(err)
			}
		})
	}
	commands.Wait()
	expectEdits(len(names))
	r.pushChange()
	r.runAsOperator([]string{"pool", "reset", site.Pool, names[0]}, 0, "lb1: applied", "lb2: applied")
	expectEdits(len(names) - 1)
	r.runAsOperator([]string{"rollback", "--fleet"}, 0)
	expectEdits(len(names))

	_, err := a.Fwd.Command(t.Context(), "pool", "add", site.Pool, "203.0.113.9")
	expectFailure(t, err, "is not on-link")
	r.check(r.servers[0].Kill())
	r.check(b.Fwd.Kill())
	r.start(b)
	expectEdits(len(names))
}
