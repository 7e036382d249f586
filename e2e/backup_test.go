package e2e

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"os/exec"
	"strings"
	"testing"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

func (r *rig) usePrimaryAndBackup() (primary, backup *site.Backend) {
	primary, backup = r.Backends[0], r.Backends[1]
	r.pool()["backends"] = []site.Keys{{"address": r.backendName(primary)}, {"address": r.backendName(backup), "priority": 1}}
	r.pool()["drain_timeout"] = 0
	return primary, backup
}

// The checks hang after the restart, so only what was saved can keep the clients on the backup.
func TestADeadPrimaryStaysDownThroughARestart(t *testing.T) {
	eachModeOnce(t, []site.Mode{site.FullNAT, site.DSR}, 2, func(_ *testing.T, r *rig) {
		const port = 8008
		primary, backup := r.usePrimaryAndBackup()
		r.pool()["health"] = healthzCheck()
		r.startAndAwaitChecks()
		primary.Server.SetHealthy(false)
		r.awaitServing(backup)
		flows := r.openMany("tcp", 4)
		r.awaitSavedFlows(len(flows))
		for _, b := range r.Backends {
			r.serveStalled(b, port, func(*http.Request) bool { return true })
		}
		r.pool()["health"] = site.Keys{"type": "http", "port": port, "timeout": "1h", "initial_state": "up"}
		r.kill()
		r.start()
		r.expectAlive(flows...)
		r.expectServing(backup)
		r.stopAndStart()
		r.expectAlive(flows...)
		r.expectServing(backup)
	})
}

func TestABackupTakesOverFromAnEjectedPrimary(t *testing.T) {
	eachModeOnce(t, natModes, 2, func(t *testing.T, r *rig) {
		primary, backup := r.usePrimaryAndBackup()
		r.pool()["passive"] = site.Keys{"ejection_time": "100ms"}
		r.start()
		primary.Server.Kill()
		r.awaitServing(backup)
		flow, first := r.open("tcp", r.echo()), r.backendStatus(primary)
		r.awaitBackend(primary, "ejected for longer", func(b admin.Backend) bool {
			return b.EjectedUntil != nil && b.EjectedUntil.Sub(*first.EjectedUntil) > time.Second
		})
		r.expectAlive(flow)
		if got := r.backendStatus(primary).Transitions; len(got) != 2 {
			t.Errorf("the dead primary came back: %+v", got)
		}
		r.check(primary.Server.Start())
		r.awaitBackendState("standby", backup)
	})
}

const redisPort = 6379

func (r *rig) startRedis(b *site.Backend, args ...string) *lab.Process {
	labtest.RequireProgram(r.t, "redis-server")
	server, err := b.Start(exec.Command("redis-server", append([]string{"--protected-mode", "no", "--save", "", "--repl-diskless-sync-delay", "0", "--dir", r.t.TempDir()}, args...)...))
	r.check(err)
	logOnFailure(r.t, "redis on "+b.Name, server)
	awaitOutput(r.t, server, "Ready to accept connections")
	return server
}

// askRedis returns the last line of a simple or bulk reply.
func askRedis(conn net.Conn, command string) (string, error) {
	_ = conn.SetDeadline(time.Now().Add(labtest.Timeout))
	if _, err := fmt.Fprintf(conn, "%s\r\n", command); err != nil {
		return "", err
	}
	reader := bufio.NewReader(conn)
	line, err := reader.ReadString('\n')
	if strings.HasPrefix(line, "$") && !strings.HasPrefix(line, "$-1") {
		line, err = reader.ReadString('\n')
	}
	return strings.TrimSpace(line), err
}

func (r *rig) awaitRedis(from *lab.Host, at site.Addrs, command, want string) {
	r.t.Helper()
	labtest.Eventually(r.t, func() error {
		conn, err := from.Dial(r.t.Context(), "tcp", r.at(at, redisPort).String())
		if err != nil {
			return err
		}
		defer conn.Close()
		if got, err := askRedis(conn, command); err != nil || got != want {
			return fmt.Errorf("%s got %q and %w, want %q", command, got, err, want)
		}
		return nil
	})
}

func TestRedisNeverHasTwoWriters(t *testing.T) {
	r := newPoolRig(t, site.FullNAT, site.IPv4, 2)
	primary, backup := r.usePrimaryAndBackup()
	r.config.Services = map[string]site.Keys{"redis": r.Service("tcp", redisPort, r.family)}
	r.pool()["failback"] = false
	r.pool()["health"] = quickCheck("tcp", site.Keys{"send": "ROLE\r\n", "expect": "master", "initial_state": "down", "timeout": "2s"})
	first := r.startRedis(primary)
	r.startRedis(backup, "--replicaof", r.backendName(primary), fmt.Sprint(redisPort))
	r.start()
	client := r.Client.Host
	r.awaitRedis(client, r.VIP, "SET writer first", "+OK")
	r.awaitRedis(backup.Host, backup.Addrs, "GET writer", "first")
	r.awaitBackendState("down", backup)

	r.check(first.Kill())
	r.awaitRedis(backup.Host, backup.Addrs, "REPLICAOF NO ONE", "+OK")
	r.awaitRedis(client, r.VIP, "GET writer", "first")
	r.awaitRedis(client, r.VIP, "SET writer second", "+OK")
	session, err := client.Dial(t.Context(), "tcp", r.at(r.VIP, redisPort).String())
	r.check(err)
	defer session.Close()

	r.startRedis(primary) // empty, and a master in its own eyes
	for _, event := range []func(){func() {}, r.reload, func() { r.upgrade() }, func() { r.awaitSavedFlows(1); r.kill(); r.start() }} {
		event()
		r.awaitBackend(primary, "held", func(b admin.Backend) bool { return b.Held && b.State == "standby" })
		if got, err := askRedis(session, "GET writer"); err != nil || got != "second" {
			t.Fatalf("the session got %q and %v", got, err)
		}
		if flows := r.backendStatus(primary).FlowsTotal; flows > 0 && r.backendStatus(primary).OpenFlows > 0 {
			t.Fatal("the old primary has a client")
		}
		r.awaitRedis(client, r.VIP, "GET writer", "second")
	}
	expectText(t, r.command("status"), "waits for fwd enable", "degraded")

	r.backendCommand("enable", r.backendName(primary))
	r.awaitRedis(client, r.VIP, "GET writer", "$-1")
	if got, err := askRedis(session, "SET writer late"); err == nil {
		t.Errorf("the backup's session goes on: %q", got)
	}
}

func TestAFleetFailsBackTogether(t *testing.T) {
	r := newFleetRig(t, site.Options{Mode: site.DSR, Backends: 2}, 2, site.IPv4)
	r.enableFlowSync()
	primary, names := r.Backends[0], site.Addresses(r.Backends, site.IPv4)
	for _, m := range r.Members {
		r.configs[m].Pools[site.Pool] = site.Keys{"backends": []site.Keys{{"address": names[0]}, {"address": names[1], "backup": true}}, "failback": false, "health": healthzCheck()}
	}
	awaitPrimary := func(state string, members ...*site.Member) {
		t.Helper()
		for _, m := range members {
			r.awaitStatus(m, "the primary "+state, func(s admin.Status) bool { return s.Pools[0].Backends[0].State == state })
		}
	}
	r.start(r.Members[0])
	primary.Server.SetHealthy(false)
	r.awaitStatus(r.Members[0], "a hold", func(s admin.Status) bool { return s.Pools[0].Backends[0].Held })
	primary.Server.SetHealthy(true)
	r.start(r.Members[1]) // it never saw the failure
	awaitPrimary("standby", r.Members...)
	r.command(r.Members[1], "enable", site.Pool, names[0])
	awaitPrimary("up", r.Members...)
}

func TestAnHTTPBackupTakesOverUntilThePrimaryListens(t *testing.T) {
	n := newHTTPNode(t)
	serveHTTP(t, n.host, "127.0.0.1:8082", reportingHandler("backup"))
	n.start(`
pools: {web: {backends: ["127.0.0.1:8081", {address: "127.0.0.1:8082", backup: true}], passive: {ejection_time: 100ms}}}
services: {web: {listen: "127.0.0.1:8080", mode: http, pool: web}}`)
	awaitAnswerOf := func(name string) {
		labtest.Eventually(t, func() error {
			if body, err := fetch(t.Context(), transportOn(n.host), "http://127.0.0.1:8080/"); err != nil || !strings.Contains(body, name) {
				return fmt.Errorf("got %q and %w, want %s", body, err, name)
			}
			return nil
		})
	}
	awaitAnswerOf("backup")
	first := time.Now()
	labtest.Eventually(t, func() error {
		if primary := n.status().Pools[0].Backends[0]; primary.EjectedUntil == nil || primary.EjectedUntil.Sub(first) < 1500*time.Millisecond {
			return fmt.Errorf("the ejection is not prolonged: %+v", primary)
		}
		return nil
	})
	serveHTTP(t, n.host, "127.0.0.1:8081", reportingHandler("primary"))
	awaitAnswerOf("primary")
}
