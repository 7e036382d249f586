package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/goccy/go-yaml"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// etcdRig is a fleet, and an etcd cluster on a host of its own. The members' files
// hold only their local keys. The pools and services, which are pushed, are in
// shared.
type etcdRig struct {
	*fleetRig
	store    *site.Member // only its Node is set
	dir      string
	urls     []string
	servers  []*lab.Process
	flags    []string // of every server
	ctlFlags []string
	shared   site.Config
	operator site.Keys
	changes  int // made by change
}

func newEtcdRig(t *testing.T, servers int, scheme string) *etcdRig {
	t.Helper()
	r := &etcdRig{fleetRig: newFleetRig(t, site.Options{Mode: site.DSR, Backends: 2}, 2, site.Families...), dir: t.TempDir()}
	labtest.RequireProgram(t, "etcd")
	labtest.RequireProgram(t, "etcdctl")
	host, err := r.AddNode("etcd", r.Servers, site.ServerNet, 50)
	r.check(err)
	r.store, r.servers = &site.Member{Node: host}, make([]*lab.Process, servers)
	var peers []string
	for i := range servers {
		r.urls = append(r.urls, fmt.Sprintf("%s://%s", scheme, host.Addrs.Port(site.IPv4, uint16(2379+i))))
		peers = append(peers, fmt.Sprintf("e%d=%s", i, etcdPeerURL(i)))
	}
	r.flags = []string{"--initial-cluster", strings.Join(peers, ","), "--bcrypt-cost=4", "--logger=zap", "--log-level=warn"}
	r.operator = site.Keys{"endpoints": r.urls}
	for i, m := range r.Members {
		own := r.configs[m]
		r.shared = site.Config{Pools: own.Pools, Services: own.Services}
		own.Pools, own.Services = nil, nil
		own.Extra["etcd"] = site.Keys{"endpoints": r.urls, "node": fmt.Sprintf("lb%d", i+1)}
		r.configs[m] = own
	}
	return r
}

func etcdPeerURL(i int) string { return fmt.Sprintf("http://127.0.0.1:%d", 2480+i) }

// etcdSection returns a member's etcd section, to be changed.
func (r *etcdRig) etcdSection(m *site.Member) site.Keys {
	return r.configs[m].Extra["etcd"].(site.Keys)
}

// startEtcd starts every server, with the data that it had.
func (r *etcdRig) startEtcd() {
	r.t.Helper()
	for i, url := range r.urls {
		name := fmt.Sprintf("e%d", i)
		server := exec.Command("etcd", slices.Concat(r.flags, []string{
			"--name", name, "--data-dir", filepath.Join(r.dir, name), "--listen-client-urls", url, "--advertise-client-urls", url,
			"--listen-peer-urls", etcdPeerURL(i), "--initial-advertise-peer-urls", etcdPeerURL(i),
		})...)
		var err error
		r.servers[i], err = r.store.Start(server)
		r.check(err)
		logOnFailure(r.t, name, r.servers[i])
	}
	labtest.Eventually(r.t, func() error {
		_, err := r.tryEtcdctl("get", "/")
		return err
	})
}

func (r *etcdRig) tryEtcdctl(args ...string) (string, error) {
	output, err := r.store.Run(exec.CommandContext(r.t.Context(), "etcdctl", slices.Concat([]string{"--endpoints", r.urls[0]}, r.ctlFlags, args)...))
	if err != nil {
		err = fmt.Errorf("etcdctl %s: %w: %s", args, err, output)
	}
	return output, err
}

func (r *etcdRig) etcdctl(args ...string) string {
	r.t.Helper()
	output, err := r.tryEtcdctl(args...)
	r.check(err)
	return output
}

func (r *etcdRig) write(name string, keys site.Keys) string {
	r.t.Helper()
	text, err := yaml.Marshal(keys)
	r.check(err)
	path := filepath.Join(r.dir, name)
	r.check(os.WriteFile(path, text, 0o600))
	return path
}

// runAsOperator runs a command with the operator's file, and expects an exit code and parts of its output.
func (r *etcdRig) runAsOperator(args []string, code int, parts ...string) {
	r.t.Helper()
	args = append(args, "-c", r.write("operator.yaml", site.Keys{"etcd": r.operator}))
	output, err := r.store.Run(exec.CommandContext(r.t.Context(), binary, args...))
	if got := exitCode(r.t, err); got != code {
		r.t.Fatalf("fwd %s exited %d, want %d:\n%s", args, got, code, output)
	}
	expectText(r.t, output, parts...)
}

// push pushes r.shared as it now stands.
func (r *etcdRig) push(code int, parts ...string) {
	r.t.Helper()
	r.runAsOperator([]string{"push", r.writeShared()}, code, parts...)
}

func (r *etcdRig) writeShared() string {
	return r.write("shared.yaml", site.Keys{"pools": r.shared.Pools, "services": r.shared.Services})
}

func (r *etcdRig) useBackends(backends ...*site.Backend) {
	r.shared.Pools[site.Pool]["backends"] = site.Addresses(backends, site.Families...)
}

func (r *etcdRig) awaitEtcd(m *site.Member, what string, met func(admin.Etcd) bool) {
	r.t.Helper()
	r.awaitStatus(m, what, func(s admin.Status) bool { return met(*s.Etcd) })
}

func (r *etcdRig) awaitWatching(version int, members ...*site.Member) {
	r.t.Helper()
	for _, m := range members {
		r.awaitEtcd(m, fmt.Sprint("a watch, and version ", version), func(e admin.Etcd) bool { return e.Endpoint != "" && e.InForce == version })
	}
}

func (r *etcdRig) expectStartFails(m *site.Member, parts ...string) {
	r.t.Helper()
	expectText(r.t, expectStartFails(r.t, m.Fwd, r.configs[m]), parts...)
}
