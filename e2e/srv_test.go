package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

const srvName = "_http._tcp.web.lab.test"

// unbound is a real name server on the router, for the zone lab.test. It truncates at 512 bytes.
type unbound struct {
	*rig
	file    string
	process *lab.Process
}

func (r *rig) newUnbound(resolverOptions string) *unbound {
	labtest.RequireProgram(r.t, "unbound")
	r.useResolver(resolverOptions)
	r.pool()["resolve_interval"] = "100ms"
	return &unbound{rig: r, file: filepath.Join(r.t.TempDir(), "unbound.conf")}
}

func (u *unbound) addressOf(name string, b *site.Backend) string {
	return fmt.Sprint(name, " ", [...]string{"A", "AAAA"}[u.family], " ", u.backendName(b))
}

// serve replaces the records. Each backend also has one, under its name.
func (u *unbound) serve(records ...string) {
	text := fmt.Sprintf(`server:
  interface: %s
  access-control: 0.0.0.0/0 allow
  access-control: ::/0 allow
  ip-freebind: yes
  username: ""
  chroot: ""
  pidfile: ""
  use-syslog: no
  module-config: iterator
  max-udp-size: 512
  local-zone: "." static
  local-zone: "test." static
`, u.Router.Addrs[u.family])
	for _, b := range u.Backends {
		records = append(records, u.addressOf(b.Name+".lab.test.", b))
	}
	for _, record := range records {
		text += fmt.Sprintf("  local-data: %q\n", record)
	}
	u.check(os.WriteFile(u.file, []byte(text), 0o600))
	if u.process != nil {
		u.check(u.process.Signal(syscall.SIGHUP))
		return
	}
	var err error
	u.process, err = u.Router.Start(exec.Command("unbound", "-d", "-c", u.file))
	u.check(err)
	logOnFailure(u.t, "unbound", u.process)
	awaitOutput(u.t, u.process, "start of service")
}

func srvRecord(priority, weight, port int, b *site.Backend) string {
	return fmt.Sprintf("%s. SRV %d %d %d %s.lab.test.", srvName, priority, weight, port, b.Name)
}

func (r *rig) awaitPool(what string, met func(admin.Pool) bool) {
	r.t.Helper()
	r.awaitStatus(what, func(s admin.Status) bool { return met(s.Pools[0]) })
}

func TestBackendsFollowTheirSRVRecords(t *testing.T) {
	eachModeOnce(t, natModes, 3, func(t *testing.T, r *rig) {
		const port, spare = backend.HTTPPort, 60
		zone := r.newUnbound("")
		r.config.Services = map[string]site.Keys{"http": r.Service("tcp", port, r.family)}
		r.pool()["backends"] = []site.Keys{{"srv": srvName}}
		records := []string{srvRecord(10, 3, port, r.Backends[0]), srvRecord(10, 0, port, r.Backends[1]), srvRecord(20, 1, port, r.Backends[2])}
		for i := range spare { // too many for a datagram
			records = append(records, srvRecord(30, 1, 9000+i, r.Backends[2]))
		}
		zone.serve(records...)
		r.start()
		if got, shown := r.countByBackend(8), r.poolStatus(site.Pool); got[r.Backends[0].Name] != 6 || got[r.Backends[1].Name] != 2 || len(shown.Backends) != 3+spare {
			t.Fatalf("connections went to %v, of %d backends", got, len(shown.Backends))
		}

		target := fmt.Sprintf("%s.lab.test:%d", r.Backends[0].Name, port)
		r.backendCommand("drain", target)
		r.expectServing(r.Backends[1])
		r.poolCommand("remove", r.at(r.Backends[1].Addrs, port).String())
		r.expectServing(r.Backends[2])
		r.poolCommand("reset")
		r.backendCommand("enable", target)

		stop := r.repeat(r.requestOnce)
		zone.serve(srvRecord(10, 1, port, r.Backends[1]), srvRecord(5, 1, port, r.Backends[2]))
		r.awaitServing(r.Backends[2])
		for _, empty := range [][]string{nil, {srvName + ". SRV 0 0 0 ."}, {srvName + ". SRV 0 0 80 nobody.lab.test."}} {
			want := map[bool]string{true: "target nobody", false: "no SRV record"}[strings.Contains(fmt.Sprint(empty), "nobody")]
			zone.serve(empty...)
			r.awaitPool(want, func(p admin.Pool) bool { return strings.Contains(p.Unresolved[srvName], want) })
			r.expectServing(r.Backends[2])
		}
		r.check(zone.process.Kill())
		r.upgrade()
		stop()
		r.kill()
		r.start()
		r.expectServing(r.Backends[2])
	})
}

func TestANameMeansOneHost(t *testing.T) {
	withoutOffload(t)
	r := newPoolRig(t, site.IPIP, site.IPv4, 2)
	zone := r.newUnbound("search staging.lab.test production.lab.test")
	zone.serve(zone.addressOf("app.staging.lab.test.", r.Backends[0]), "app.production.lab.test. AAAA "+r.Backends[1].Addrs[site.IPv6].String())
	r.pool()["backends"] = "app"
	r.start()
	if got := r.poolStatus(site.Pool).Backends; len(got) != 1 || got[0].Address != r.backendName(r.Backends[0]) {
		t.Errorf("%+v", got)
	}
}

func TestPartialAndUnfitAnswers(t *testing.T) {
	withoutOffload(t)
	r := newPoolRig(t, site.DSR, site.IPv4, 3)
	zone := r.newUnbound("")
	r.pool()["backends"], r.pool()["resolve_hold"] = backendsName, "1h"
	zone.serve(zone.addressOf(backendsName, r.Backends[0]))
	r.start()
	for i, b := range r.Backends[1:] {
		zone.serve(zone.addressOf(backendsName, b))
		r.awaitServing(r.Backends[:i+2]...)
	}
	r.upgrade()
	zone.serve(zone.addressOf(backendsName, r.Backends[2]), backendsName+" A 203.0.113.9")
	r.awaitUnresolved("is not on-link")
	r.expectServing(r.Backends...)
	r.pool()["resolve_hold"] = "200ms"
	r.reload()
	r.awaitServing(r.Backends[2])
}
