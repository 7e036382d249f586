package e2e

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/pki"
	"example.com/fwd/internal/lab/site"
	"example.com/fwd/internal/ops/etcd"
)

// expectServedBy sends new connections through each node in turn.
func (r *etcdRig) expectServedBy(want *site.Backend, members ...*site.Member) {
	r.t.Helper()
	for _, m := range members {
		r.check(r.RouteVIPsTo(m))
		served, err := r.client.CountByBackend(r.t.Context(), r.VIP.Port(site.IPv4, backend.HTTPPort), 8)
		r.check(err)
		if served[want.Name] != 8 {
			r.t.Fatalf("through %s, want only %s, got %v", m.Name, want.Name, served)
		}
	}
}

// startSecureEtcd starts etcd with TLS, client certificates and the users of docs/etcd.md.
func (r *etcdRig) startSecureEtcd() {
	ca := pki.New(r.t)
	server, client := ca.Issue(r.store.Addrs[site.IPv4].String()), ca.Issue("fwd")
	r.flags = append(r.flags, "--cert-file", server.CertFile, "--key-file", server.KeyFile, "--client-cert-auth", "--trusted-ca-file", ca.CertFile)
	r.ctlFlags = []string{"--cacert", ca.CertFile, "--cert", client.CertFile, "--key", client.KeyFile}
	r.startEtcd()
	manual, err := os.ReadFile("../docs/etcd.md")
	r.check(err)
	passwords := strings.NewReplacer("user add root", "user add root:r00t", "user add node", "user add node:n0de", "user add operator", "user add operator:0perator")
	for line := range strings.Lines(passwords.Replace(string(manual))) {
		if command, ok := strings.CutPrefix(line, "    etcdctl "); ok {
			r.etcdctl(strings.Fields(command)...)
		}
	}
	r.ctlFlags = append(r.ctlFlags, "--user", "root:r00t")
	keys := site.Keys{"ca_file": ca.CertFile, "cert_file": client.CertFile, "key_file": client.KeyFile, "user": "node", "password": "n0de"}
	for _, m := range r.Members {
		maps.Copy(r.etcdSection(m), keys)
	}
	maps.Copy(r.operator, keys)
}

func TestEtcdPushRefusalAndRollback(t *testing.T) {
	r := newEtcdRig(t, 1, "https")
	a, b := r.Members[0], r.Members[1]
	r.startSecureEtcd()
	r.expectStartFails(a, "no last good copy", "store one with `fwd push`")

	r.useBackends(r.Backends[0])
	r.push(1, "permission denied", "role's rights under /fwd/")
	r.operator["user"] = "operator"
	r.push(1, "check etcd.user and its password")
	trusted := r.operator["ca_file"]
	r.operator["password"], r.operator["ca_file"] = "0perator", pki.New(t).CertFile
	r.push(1, "unknown authority", "etcd.ca_file")
	r.operator["ca_file"] = trusted
	r.runAsOperator([]string{"push", r.write("wrong.yaml", site.Keys{"state_dir": "/x"})}, 1, "wrong.yaml:1: state_dir is each node's own")
	r.push(0, "stored version 1: 3 services, 1 pool, 2 backends", "no node is connected")

	r.configs[a].Dataplane["snat"] = a.SNAT.Strings(site.Families...)
	r.start(a, b)
	r.awaitWatching(1, a, b)
	r.expectServedBy(r.Backends[0], a, b)
	r.useBackends(r.Backends[1])
	r.push(0, "lb1: applied, runs version 2", "lb2: applied, runs version 2")
	r.expectServedBy(r.Backends[1], a, b)
	expectText(t, r.command(a, "check", "-c", a.Fwd.ConfigFile), "come from etcd")
	expectText(t, r.command(a, "reload", "--dry-run"), "no setting changes")
	r.push(0, "version 2 has this text already", "lb2: applied")

	// This file is valid only on the node with snat. First write it to etcd
	// directly, without `fwd push`, and then push it.
	r.shared.Services["udp-echo"]["mode"] = "fullnat"
	bare, err := os.ReadFile(r.writeShared())
	r.check(err)
	r.etcdctl("put", "/fwd/versions/0000000003", string(bare))
	for _, m := range r.Members {
		r.awaitEtcd(m, "a refusal", func(e admin.Etcd) bool {
			return e.InForce == 2 && strings.Contains(e.Refusal, "version 3: it is damaged")
		})
	}
	r.runAsOperator([]string{"rollback", "--fleet", "--list"}, 0, "cannot be read")
	r.push(1, "lb1: applied, runs version 4", "lb2: refused, runs version 2", "add one to dataplane.snat", "1 of 2 nodes refused version 4")
	expectText(t, r.command(b, "status"), "version 4 was refused", "add one to dataplane.snat")
	r.expectServedBy(r.Backends[1], b)

	// Without its last good copy, the node finds its former version in etcd. A
	// reload that adds snat then lets it apply the latest.
	r.check(b.Fwd.Stop())
	r.runAsOperator([]string{"rollback", "--fleet", "4"}, 0, "lb1: applied")
	r.check(os.RemoveAll(b.Fwd.StateDir()))
	r.start(b)
	r.awaitEtcd(b, "version 2, and 4 refused", func(e admin.Etcd) bool { return e.InForce == 2 && e.Seen == 4 })
	r.configs[b].Dataplane["snat"] = b.SNAT.Strings(site.Families...)
	r.reload(b)
	r.awaitWatching(4, b)

	r.runAsOperator([]string{"rollback", "--fleet"}, 0, "stored version 5", "as in version 2", "lb1: applied", "lb2: applied")
	r.runAsOperator([]string{"rollback", "--fleet"}, 0, "stored version 6", "as in version 1")
	r.expectServedBy(r.Backends[0], a, b)
	if _, err := a.Fwd.Command(t.Context(), "rollback"); err == nil || !strings.Contains(err.Error(), "--fleet") {
		t.Errorf("a rollback of one node: %v", err)
	}

	r.etcdSection(b)["password"] = "outdated"
	r.reload(b)
	r.awaitEtcd(b, "the wrong password", func(e admin.Etcd) bool { return e.Endpoint == "" && strings.Contains(e.Problem, "its password") })
	r.expectServedBy(r.Backends[0], b)
}

func TestEtcdOutage(t *testing.T) {
	r := newEtcdRig(t, 1, "http")
	a, b := r.Members[0], r.Members[1]
	r.startEtcd()
	r.useBackends(r.Backends[0])
	r.push(0)
	// The first node comes from a file of its own.
	own := r.configs[a]
	r.configs[a] = site.Config{Dataplane: own.Dataplane, Pools: r.shared.Pools, Services: r.shared.Services}
	r.start(a, b)
	r.check(r.RouteVIPsTo(a, b))
	conns := r.openBusyConns(r.VIP)
	upgrade := func() {
		_, err := a.Fwd.Upgrade(t.Context())
		r.check(err)
	}
	r.check(a.Fwd.WriteConfig(own))
	r.expectSurvival(conns, "the move to etcd", upgrade)
	r.awaitWatching(1, a, b)
	r.useBackends(r.Backends[1])
	r.expectSurvival(conns, "a push", func() { r.push(0, "lb1: applied, runs version 2", "lb2: applied, runs version 2") })

	r.expectSurvival(conns, "the loss of etcd", func() {
		r.check(r.servers[0].Kill())
		r.awaitEtcd(a, "the outage", func(e admin.Etcd) bool { return e.Endpoint == "" && strings.Contains(e.Problem, "connection refused") })
	})
	r.expectSurvival(conns, "an upgrade without etcd", upgrade)
	conns.Close()
	r.push(1, "connection refused")
	r.check(b.Fwd.Kill())
	r.start(b)
	r.expectServedBy(r.Backends[1], a, b)

	// The second node stays cut off until all that it knows of is deleted and compacted.
	r.check(r.Partition(b, r.store))
	r.startEtcd()
	r.useBackends(r.Backends[0])
	const last = 2 + etcd.MaxVersions
	r.etcdctl("put", fmt.Sprintf("/fwd/versions/%010d", last-1), "stands in for many pushes")
	r.runAsOperator([]string{"push", "--timeout=1ms", r.writeShared()}, 1, fmt.Sprint("stored version ", last), "lb2: no answer, runs version 2")
	var stored struct {
		Header struct{ Revision int }
		Count  int
	}
	r.check(json.Unmarshal([]byte(r.etcdctl("get", "--prefix", "--keys-only", "-w", "json", "/fwd/versions/")), &stored))
	if stored.Count != 2 {
		t.Errorf("etcd has %d versions, want only the last two", stored.Count)
	}
	r.etcdctl("compact", fmt.Sprint(stored.Header.Revision))
	r.awaitStatus(b, "readiness with its copy", func(s admin.Status) bool { return s.NotReady == "" && s.Etcd.InForce == 2 })
	r.check(r.Heal(b, r.store))
	r.awaitWatching(last, a, b)
	r.expectServedBy(r.Backends[0], a, b)
}

func TestEtcdMemberFailoverAndDuplicateNodeName(t *testing.T) {
	r := newEtcdRig(t, 3, "http")
	m, duplicate := r.Members[0], r.Members[1]
	r.startEtcd()
	r.useBackends(r.Backends[0])
	r.push(0)
	r.start(m)
	r.awaitWatching(1, m)

	// The member that the node watches falls silent.
	watched := r.status(m).Etcd.Endpoint
	silent := slices.Index(r.urls, "http://"+watched)
	r.check(r.servers[silent].Signal(syscall.SIGSTOP))
	r.awaitEtcd(m, "another member", func(e admin.Etcd) bool { return e.Endpoint != "" && e.Endpoint != watched })
	r.operator["endpoints"] = slices.Delete(slices.Clone(r.urls), silent, silent+1)
	r.useBackends(r.Backends[1])
	r.push(0, "lb1: applied, runs version 2")
	r.expectServedBy(r.Backends[1], m)

	r.etcdSection(duplicate)["endpoints"], r.etcdSection(duplicate)["node"] = r.operator["endpoints"], "lb1"
	r.start(duplicate)
	r.awaitEtcd(m, "its namesake", func(e admin.Etcd) bool { return strings.Contains(e.Problem, `also reports as "lb1"`) })
}
