package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/pki"
	"example.com/fwd/internal/lab/site"
)

// startCheckedServer runs a real server on a backend, and waits for its port.
func (r *rig) startCheckedServer(b *site.Backend, port uint16, program string, args ...string) *lab.Process {
	labtest.RequireProgram(r.t, program)
	cmd := exec.Command(program, args...)
	cmd.Dir = r.t.TempDir()
	server, err := b.Start(cmd)
	r.check(err)
	r.t.Cleanup(func() { _ = server.Kill() })
	labtest.Eventually(r.t, func() error {
		if r.run(b.Host, "ss", "-Hltn", fmt.Sprint("sport = :", port)) == "" {
			return fmt.Errorf("%s does not listen: %s", program, server.Output())
		}
		return nil
	})
	return server
}

func TestATCPCheckTellsARedisPrimaryFromAReplicaAndFromAFrozenOne(t *testing.T) {
	withoutOffload(t)
	const port = 6379
	r := newPoolRig(t, site.FullNAT, site.IPv4, 2)
	flags := []string{"--protected-mode", "no", "--save", "", "--loglevel", "verbose"}
	primary := r.startCheckedServer(r.Backends[0], port, "redis-server", flags...)
	replica := r.startCheckedServer(r.Backends[1], port, "redis-server", append(flags, "--replicaof", r.backendName(r.Backends[0]), fmt.Sprint(port))...)
	r.config.Services = map[string]site.Keys{"redis": r.Service("tcp", port, r.family)}
	r.pool()["health"] = quickCheck("tcp", site.Keys{"send": "ROLE\r\n", "expect": "master", "timeout": "200ms", "fall": 3})
	r.start()
	r.awaitCheckResult(site.Pool, "")
	r.awaitPoolBackend(site.Pool, 1, "down", `slave\r\n`)
	awaitOutput(t, primary, "Client closed connection")
	if log := primary.Output() + replica.Output(); strings.Contains(log, "reset by peer") {
		t.Errorf("Redis logged:\n%s", log)
	}
	conn, err := r.client.Dial(t.Context(), "tcp", r.at(r.VIP, port))
	r.check(err)
	defer conn.Close()

	r.check(primary.Signal(syscall.SIGSTOP))
	r.awaitCheckResult(site.Pool, "frozen")
	r.expectReset(conn)
	r.check(primary.Signal(syscall.SIGCONT))
	r.awaitCheckResult(site.Pool, "")
}

func TestChecksOfAMutualTLSServerPassAndLeaveNoErrorInItsLog(t *testing.T) {
	withoutOffload(t)
	r := newPoolRig(t, site.FullNAT, site.IPv4, 1)
	authority, dir := pki.New(t), t.TempDir()
	server, client := authority.Issue("app.test"), authority.Issue("client")
	write := func(name, format string, args ...any) string {
		r.check(os.WriteFile(filepath.Join(dir, name), fmt.Appendf(nil, format, args...), 0o600))
		return filepath.Join(dir, name)
	}
	// The responses come from another frontend, so that they are forwarded piece by piece.
	haproxy := r.startCheckedServer(r.Backends[0], 443, "haproxy", "-db", "-f", write("haproxy.cfg", `
global
  log stdout format raw local0
  tune.bufsize 1100000
  maxconn 20
defaults
  mode http
  timeout client 10s
  timeout server 10s
  timeout connect 10s
listen secure
  bind :443 ssl crt %s ca-file %s verify required
  log global
  log-format "ended %%ts %%ST %%B"
  server pages 127.0.0.1:8443
frontend pages
  bind 127.0.0.1:8443
  http-request return status 200 content-type text/plain file %s
`, write("server.pem", "%s", r.run(r.Backends[0].Host, "cat", server.CertFile, server.KeyFile)), authority.CertFile, write("page", "%01000000d", 0)))

	backends, slow := r.at(r.Backends[0].Addrs, 443).String(), site.Keys{"timeout": "5s"}
	r.config.Pools["inherits"] = site.Keys{"backends": backends, "health": quickCheck("https", slow), "http": site.Keys{
		"tls": site.Keys{"ca_file": authority.CertFile, "sni": "app.test", "cert_file": client.CertFile, "key_file": client.KeyFile},
	}}
	r.config.Services["site"] = site.Keys{"listen": "127.0.0.1:8080", "mode": "http", "pool": "inherits"}
	r.config.Pools["own"] = site.Keys{"backends": backends, "health": quickCheck("https", site.Keys{
		"timeout": "5s", "skip_verify": true, "cert_file": client.CertFile, "key_file": client.KeyFile,
	})}
	r.start()
	r.awaitPasses("inherits", "own")
	labtest.Eventually(t, func() error {
		if n := strings.Count(haproxy.Output(), "\n"); n < 10 {
			return fmt.Errorf("HAProxy has logged %d lines", n)
		}
		return nil
	})
	for line := range strings.Lines(haproxy.Output()) {
		if !strings.HasPrefix(line, "ended -- 200 ") {
			t.Fatalf("HAProxy logged: %s", line)
		}
	}
	r.config.Pools["own"]["health"] = quickCheck("https", site.Keys{"timeout": "5s", "skip_verify": true})
	r.reload()
	r.awaitPoolBackend("own", 0, "down", "https check failed")
}
