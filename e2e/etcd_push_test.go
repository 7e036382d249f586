package e2e

import (
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/pki"
	"example.com/fwd/internal/lab/site"
)

// startFollowing pushes the first version without waiting for nodes, and then starts them.
func (r *etcdRig) startFollowing() {
	r.t.Helper()
	r.runAsOperator([]string{"push", "--timeout=1ms", r.writeShared()}, 0, "stored version 1", "no node is connected")
	r.start(r.Members...)
	r.awaitWatching(1, r.Members...)
}

// pushChange pushes a version that differs from all before it.
func (r *etcdRig) pushChange(parts ...string) {
	r.t.Helper()
	r.change()
	r.push(0, parts...)
}

func (r *etcdRig) change() {
	r.changes++
	r.shared.Pools[site.Pool]["drain_timeout"] = fmt.Sprint(r.changes, "m")
}

func (r *etcdRig) awaitProblem(part string, members ...*site.Member) {
	r.t.Helper()
	for _, m := range members {
		r.awaitEtcd(m, part, func(e admin.Etcd) bool { return strings.Contains(e.Problem, part) })
	}
}

func TestEtcdRenewedCredentialsAndAbsentNodes(t *testing.T) {
	r := newEtcdRig(t, 1, "https")
	a, b := r.Members[0], r.Members[1]
	plainFlags := r.flags
	// issue gives etcd and the operator a new authority, and returns the files for a node.
	issue := func() map[string]string {
		ca := pki.New(t)
		server, client := ca.Issue(r.store.Addrs[site.IPv4].String()), ca.Issue("fwd")
		r.flags = append(plainFlags, "--cert-file", server.CertFile, "--key-file", server.KeyFile, "--client-cert-auth", "--trusted-ca-file", ca.CertFile)
		r.ctlFlags = []string{"--cacert", ca.CertFile, "--cert", client.CertFile, "--key", client.KeyFile}
		maps.Copy(r.operator, site.Keys{"ca_file": ca.CertFile, "cert_file": client.CertFile, "key_file": client.KeyFile})
		return map[string]string{"ca_file": ca.CertFile, "cert_file": client.CertFile, "key_file": client.KeyFile}
	}
	files := issue()
	install := func(m *site.Member, keys ...string) {
		for _, key := range keys {
			content, err := os.ReadFile(files[key])
			r.check(err)
			r.etcdSection(m)[key] = filepath.Join(r.dir, m.Name+key)
			r.check(os.WriteFile(filepath.Join(r.dir, m.Name+key), content, 0o600))
		}
	}
	install(a, "ca_file", "cert_file", "key_file")
	install(b, "ca_file", "cert_file", "key_file")
	r.startEtcd()
	r.startFollowing()

	t.Log("while a pair is half renewed, the last valid one serves")
	files["cert_file"] = pki.New(t).Issue("fwd").CertFile
	install(b, "cert_file")
	r.check(r.servers[0].Kill())
	r.awaitProblem("cert_file and key_file are not a pair", b)
	r.startEtcd()
	r.pushChange("lb1: applied, runs version 2", "lb2: applied, runs version 2")

	t.Log("etcd moves to another authority, and only one node has all the new files")
	r.check(r.servers[0].Kill())
	files = issue()
	install(a, "ca_file", "cert_file", "key_file")
	install(b, "ca_file", "cert_file")
	r.startEtcd()
	r.awaitWatching(2, a)
	labtest.Eventually(t, func() error {
		if leases := r.etcdctl("lease", "list"); !strings.Contains(leases, "found 1 leases") {
			return fmt.Errorf("the old leases have not run out: %s", leases)
		}
		return nil
	})
	r.change()
	r.runAsOperator([]string{"push", "--timeout=10m", r.writeShared()}, 0, "lb1: applied, runs version 3", "lb2: not connected, runs version 2")
	install(b, "key_file")
	r.awaitWatching(3, b)
	r.push(0, "lb2: applied, runs version 3")

	t.Log("a node that was stopped is not missed, but some node must get a version")
	r.check(b.Fwd.Stop())
	r.pushChange("lb1: applied, runs version 4")
	r.check(a.Fwd.Stop())
	r.change()
	r.runAsOperator([]string{"push", "--timeout=1ms", r.writeShared()}, 1, "version 5 is stored, but no node got it")
}

func TestEtcdMadeAnewOrRestored(t *testing.T) {
	r := newEtcdRig(t, 1, "http")
	a, b := r.Members[0], r.Members[1]
	data, backup := filepath.Join(r.dir, "e0"), filepath.Join(r.dir, "backup")
	r.startEtcd()
	r.startFollowing()
	r.pushChange()
	r.pushChange("stored version 3")

	t.Log("an empty etcd: the nodes' reports have higher numbers than the push")
	r.check(r.servers[0].Kill())
	r.check(os.RemoveAll(data))
	r.startEtcd()
	r.awaitProblem("etcd has no version", a)
	r.useBackends(r.Backends[1])
	r.push(0, "stored version 1", "lb1: applied, runs version 1")
	r.awaitWatching(1, a, b)
	r.expectServedBy(r.Backends[1], a, b)

	t.Log("a backup of version 1, restored when the nodes run version 3")
	r.etcdctl("snapshot", "save", backup)
	r.pushChange()
	r.pushChange("stored version 3")
	r.check(r.servers[0].Kill())
	r.check(os.RemoveAll(data))
	r.etcdctl("snapshot", "restore", backup, "--data-dir", data, "--name", "e0", "--initial-cluster", "e0="+etcdPeerURL(0), "--initial-advertise-peer-urls", etcdPeerURL(0))
	r.startEtcd()
	r.useBackends(r.Backends[0])
	r.push(0, "stored version 2", "lb1: applied, runs version 2", "lb2: applied, runs version 2")
	r.expectServedBy(r.Backends[0], a, b)
	r.runAsOperator([]string{"rollback", "--fleet"}, 0, "stored version 3", "as in version 1")
	r.expectServedBy(r.Backends[1], a, b)

	t.Log("a real conflict: a second push overtakes one that still waits for a node")
	r.check(b.Fwd.Signal(syscall.SIGSTOP))
	r.change()
	overtaken, err := r.store.Start(exec.Command(binary, "push", "--timeout=1m", "-c", filepath.Join(r.dir, "operator.yaml"), r.writeShared()))
	r.check(err)
	r.awaitWatching(4, a)
	r.change()
	r.runAsOperator([]string{"push", "--timeout=1ms", r.writeShared()}, 1, "stored version 5")
	r.awaitWatching(5, a)
	r.check(b.Fwd.Signal(syscall.SIGCONT))
	if code := exitCode(t, overtaken.Wait()); code != 1 {
		t.Errorf("the first push exited %d", code)
	}
	expectText(t, overtaken.Output(), "lb1: has a newer version", "another push has replaced version 4")
}

func TestEtcdPushReportsFailingChecks(t *testing.T) {
	r := newEtcdRig(t, 1, "http")
	pool := r.shared.Pools[site.Pool]
	checkPort := func(port int, interval string) {
		pool["health"] = site.Keys{"type": "tcp", "port": port, "interval": interval, "timeout": "5s"}
	}
	pool["backends"], pool["panic_threshold"] = site.Addresses(r.Backends, site.IPv4, site.IPv6), 50
	checkPort(backend.HTTPPort, "1m")
	r.startEtcd()
	r.startFollowing()

	t.Log("a good change does not wait for the interval")
	checkPort(backend.OtherHTTPPort, "1m")
	r.runAsOperator([]string{"push", "--timeout=50s", r.writeShared()}, 0, "lb1: applied, runs version 2\nlb2: applied, runs version 2\n")

	checkPort(81, "200ms")
	const failure = ": applied, runs version 3\n    pool \"web\": the tcp check fails on 4 of its backends;"
	r.push(1, "lb1"+failure, "lb2"+failure, "connection refused", "version 3 is in force, and has made backends fail their checks", "fwd rollback --fleet")
	r.push(1, "version 3 has this text already", "lb1"+failure)

	t.Log("the next version is not to blame for backends that failed before it")
	checkPort(81, "300ms")
	r.push(0, "lb1: applied, runs version 4\nlb2: applied, runs version 4\n")
	r.runAsOperator([]string{"rollback", "--fleet", "2"}, 0, "as in version 2")
}
