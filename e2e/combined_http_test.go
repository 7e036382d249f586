package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"example.com/fwd/internal/lab/labtest"
)

// A node without a packet tier reloads and upgrades by different code.
func TestHTTPOnlyNodeWithRollbackAndEtcd(t *testing.T) {
	const (
		service = "pools: {app: {backends: [127.0.0.1:%d]}}\nservices: {web: {listen: 127.0.0.1:8080, mode: http, pool: app}}\n"
		store   = "http://127.0.0.1:2379"
	)
	labtest.RequireProgram(t, "etcd")
	n := newHTTPNode(t)
	serveHTTP(t, n.host, "127.0.0.1:9001", reportingHandler("first"))
	serveHTTP(t, n.host, "127.0.0.1:9002", reportingHandler("second"))
	expectServedBy := func(name string) {
		t.Helper()
		body, err := fetch(t.Context(), transportOn(n.host), "http://127.0.0.1:8080")
		n.check(err)
		expectText(t, body, name)
	}
	upgrade := func() {
		t.Helper()
		_, err := n.Upgrade(t.Context())
		n.check(err)
	}
	n.start(service, 9001)
	n.write(service, 9002)
	upgrade()
	expectServedBy("second")
	n.command("rollback")
	expectServedBy("first")

	_, err := n.host.Start(exec.Command("etcd", "--data-dir", t.TempDir(), "--listen-client-urls", store, "--advertise-client-urls", store,
		"--listen-peer-urls", etcdPeerURL(0), "--initial-advertise-peer-urls", etcdPeerURL(0), "--initial-cluster", "default="+etcdPeerURL(0)))
	n.check(err)
	operate := func(args ...string) (string, error) {
		return n.host.Run(exec.CommandContext(t.Context(), binary, append(args, "-c", n.ConfigFile)...))
	}
	push := func(port int) (string, error) {
		shared := filepath.Join(n.dir(), "shared.yaml")
		n.check(os.WriteFile(shared, fmt.Appendf(nil, service, port), 0o600))
		return operate("push", shared)
	}
	expectApplied := func(output string, err error) {
		t.Helper()
		n.check(err)
		expectText(t, output, "web1: applied")
	}
	upgradeAndWatch := func() {
		t.Helper()
		upgrade()
		labtest.Eventually(t, func() error {
			if e := n.status().Etcd; e.Endpoint == "" {
				return fmt.Errorf("the node does not watch etcd: %+v", e)
			}
			return nil
		})
	}
	n.write("etcd: {endpoints: [%q], node: web1}", store)
	labtest.Eventually(t, func() error { _, err := push(9001); return err })
	upgradeAndWatch()
	expectApplied(push(9002))
	expectServedBy("second")
	upgradeAndWatch()
	expectServedBy("second")
	expectApplied(operate("rollback", "--fleet"))
	expectServedBy("first")
}
