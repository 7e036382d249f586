package e2e

import (
	"math"
	"os"
	"syscall"
	"testing"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

func TestCheckComparesFiles(t *testing.T) {
	withoutOffload(t)
	t.Parallel()
	const old = "../examples/dsr.yaml"
	text, err := os.ReadFile(old)
	labtest.Check(t, err)
	copied := t.TempDir() + "/old.yaml"
	labtest.Check(t, os.WriteFile(copied, text, 0o600))

	expectText(t, runCLI(t, string(text), "check", "-c", "fwd.yaml", "--against", copied).stdout, "is valid", "no setting changes")
	expectText(t, runCLI(t, smallFile, "check", "-c", "fwd.yaml", "--against", copied).stdout, "dataplane.interfaces: [eth0] -> [lab0]", "needs a restart")
	if got := runCLI(t, smallFile, "check", "-c", "fwd.yaml", "--against", "absent.yaml"); got.code != 1 {
		t.Errorf("against a missing file: %+v", got)
	}

	type verdict struct {
		Valid    bool
		Backends int
		Errors   []struct{ Line int }
	}
	if got := fromJSON[verdict](t, runCLI(t, smallFile, "check", "-c", "fwd.yaml", "--json").stdout); !got.Valid || got.Backends != 2 {
		t.Errorf("a good file: %+v", got)
	}
	bad := runCLI(t, smallFile+"oops: 1\n", "check", "-c", "fwd.yaml", "--json")
	if got := fromJSON[verdict](t, bad.stdout); bad.code != 1 || got.Valid || len(got.Errors) != 1 || got.Errors[0].Line != 12 {
		t.Errorf("a bad file: %+v", bad)
	}
}

func TestReloadDryRunChangesNothing(t *testing.T) {
	withoutOffload(t)
	r := newRig(t, site.Options{Mode: site.DSR}, site.IPv4)
	r.start()
	names := site.Addresses(r.Backends, r.family)
	r.pool()["backends"] = names[:2]
	r.check(r.fwd.WriteConfig(r.config))
	expectText(t, r.command("reload", "--dry-run"), "removed  pools.web.backends["+names[2]+"]", "pool web (ipv4): 33.", "nothing was applied")

	// The tables are the running ones, so a drain counts.
	r.command("drain", site.Pool, names[0])
	if tables := fromJSON[admin.ConfigDiff](t, r.command("reload", "--dry-run", "--json")).Tables; len(tables) != 1 || math.Abs(tables[0].Moved-0.5) > 0.001 {
		t.Errorf("one of two serving backends leaves, and the tables are %+v", tables)
	}
	r.pool()["backends"] = r.Client.Addrs.Strings(r.family)
	r.check(r.fwd.WriteConfig(r.config))
	r.expectCommandFails("not on-link", "reload", "--dry-run")
	r.config.Dataplane["max_flows"] = 5000
	r.check(r.fwd.WriteConfig(r.config))
	r.expectCommandFails("needs a restart", "reload", "--dry-run")

	if state := r.status().Config; state.Reloads+state.Refused > 0 || state.LastError != "" {
		t.Errorf("after dry runs: %+v", state)
	}
	if spread := r.countByBackend(30); spread[r.Backends[2].Name] == 0 {
		t.Errorf("requests went to %v", spread)
	}
}

func TestRollbackAcrossRestarts(t *testing.T) {
	withoutOffload(t)
	r := newRig(t, site.Options{Mode: site.NAT}, site.IPv4)
	choose := func(i int) { r.pool()["backends"] = r.Backends[i].Addrs.Strings(r.family) }
	expectServed := func(i int) {
		t.Helper()
		if spread := r.countByBackend(3); spread[r.Backends[i].Name] != 3 {
			t.Fatalf("requests went to %v, want %s", spread, r.Backends[i].Name)
		}
	}
	choose(0)
	r.start()
	r.expectCommandFails("no configuration from before", "rollback")
	for i := 1; i < 3; i++ {
		choose(i)
		r.reload()
	}
	r.check(r.fwd.Stop())
	r.start()
	flow := r.open("tcp", r.echo())
	if list := fromJSON[[]admin.Revision](t, r.command("rollback", "--list", "--json")); len(list) != 3 || list[0].Number != 3 || !list[0].InForce {
		t.Fatalf("the history is %+v", list)
	}

	expectText(t, r.command("rollback"), "revision 2", "100.00% of the slots", r.fwd.ConfigFile+" is unchanged")
	expectServed(1)
	if result := fromJSON[admin.RollbackResult](t, r.command("rollback", "--json")); result.Revision.Number != 1 || r.status().Config.RolledBackTo != 1 {
		t.Errorf("the second rollback: %+v", result)
	}
	expectServed(0)
	r.expectAlive(flow)
	r.expectCommandFails("not kept", "rollback", "9")

	r.upgrade() // reads the file, which no rollback has touched
	expectServed(2)
	expectText(t, r.command("rollback", "--list"), "4 (in force)", "1 (previous)")
	r.command("rollback", "2")
	expectServed(1)
	r.command("reload")
	expectServed(2)
	if state := r.status().Config; state.RolledBackTo != 0 {
		t.Errorf("after a reload: %+v", state)
	}
}

func TestReloadWaitsWhileTheFileIsOpenForWriting(t *testing.T) {
	withoutOffload(t)
	r := newRig(t, site.Options{Mode: site.DSR, Backends: 1}, site.IPv4)
	notifications := listenNotifySocket(t, r.instancePath("notify"))
	r.fwd.Wrapper = []string{"env", "NOTIFY_SOCKET=" + r.instancePath("notify")}
	r.start()
	notifications.expect(".* READY=1")
	writer, err := os.OpenFile(r.fwd.ConfigFile, os.O_WRONLY, 0)
	r.check(err)
	r.expectCommandFails("still open for writing", "reload", "--dry-run")

	r.check(r.fwd.Signal(syscall.SIGHUP))
	notifications.expect(".* RELOADING=1 .*")
	r.check(writer.Close())
	r.awaitStatus("the reload", func(s admin.Status) bool { return s.Config.Reloads == 1 })
}

func TestReloadRefusesAnAddressThatCannotBeHeld(t *testing.T) {
	withoutOffload(t)
	r := newRig(t, site.Options{Mode: site.IPIP, Backends: 1, Queues: 1}, site.IPv4)
	r.config.Services = map[string]site.Keys{"web": {"mode": "ipip", "pool": site.Pool, "listen": r.web().String()}}
	r.start()
	r.check(r.Balancer.Sysctl("net.ipv6.conf.all.disable_ipv6=1"))
	r.config.Services["web6"] = site.Keys{"mode": "ipip", "pool": site.Pool, "listen": r.VIP.Port(site.IPv6, backend.HTTPPort).String()}
	r.check(r.fwd.WriteConfig(r.config))
	r.expectCommandFails("because IPv6 is off", "reload", "--dry-run")
	r.expectCommandFails("because IPv6 is off", "reload")
	if services := r.status().Services; len(services) != 1 {
		t.Errorf("the services are %+v", services)
	}
	r.identify(r.web())
}
