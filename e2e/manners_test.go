package e2e

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

const siteOnLoopback = "services: {site: {listen: 127.0.0.1:80, mode: http, pool: web}}\n"

// expectOutput runs a command, and looks for parts in both of its outputs together.
func expectOutput(t *testing.T, fwd *site.Fwd, code int, args []string, parts ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), binary, args...)
	cmd.Env = []string{"FWD_SOCKET=" + fwd.Socket}
	output, err := cmd.CombinedOutput()
	if got := exitCode(t, err); got != code {
		t.Fatalf("fwd %q exited %d, want %d:\n%s", args, got, code, output)
	}
	expectText(t, string(output), parts...)
	return string(output)
}

func TestTheDefaultFile(t *testing.T) {
	labtest.RequireProgram(t, "unshare")
	n := newHTTPNode(t)
	etc := t.TempDir()
	withOwnEtc := func(words ...string) *exec.Cmd {
		return exec.Command("unshare", slices.Concat([]string{"--mount", "--propagation", "private", "sh", "-c", `mount --bind "$0" /etc && exec "$@"`, etc, binary}, words)...)
	}
	for _, verb := range []string{"run", "check", "doctor", "cleanup"} {
		output, err := n.host.Run(withOwnEtc(verb))
		if exitCode(t, err) != 1 {
			t.Errorf("%s: %v", verb, err)
		}
		expectOneLine(t, output, "/etc/fwd/fwd.yaml does not exist", "-c FILE")
	}
	n.write("pools: {web: {backends: 127.0.0.2:81}}\n" + siteOnLoopback)
	n.check(os.Mkdir(filepath.Join(etc, "fwd"), 0o700))
	n.check(os.Rename(n.ConfigFile, filepath.Join(etc, "fwd/fwd.yaml")))
	for verb, want := range map[string]string{"check": "/etc/fwd/fwd.yaml is valid", "doctor": "fault", "cleanup": "nothing was left"} {
		output, _ := n.host.Run(withOwnEtc(verb))
		expectText(t, output, want)
	}

	var err error
	n.Process, err = n.host.StartDaemon(withOwnEtc("run"))
	n.check(err)
	labtest.Eventually(t, func() error { _, err := n.Status(t.Context()); return err })
	_, err = n.Upgrade(t.Context(), "--binary", releasedBinary(t)) // which has no default
	n.check(err)
	expectText(t, n.command("reload"), "/etc/fwd/fwd.yaml")
}

func TestAnUpgradeWithoutSystemdPointsToStop(t *testing.T) {
	n := newHTTPNode(t)
	n.start("pools: {web: {backends: 127.0.0.2:81}}\n" + siteOnLoopback)
	old, stop := n.Process, "fwd stop --socket "+n.Socket
	output, err := n.Upgrade(t.Context())
	n.check(err)
	expectText(t, output, stop)
	awaitOutput(t, old, stop)
	n.command("stop")

	n.Wrapper = []string{"env", "NOTIFY_SOCKET=" + filepath.Join(n.dir(), "absent")}
	n.check(n.Start(t.Context()))
	if output := n.command("upgrade"); strings.Contains(output+n.Output(), "fwd stop") {
		t.Errorf("under systemd: %s%s", output, n.Output())
	}
	n.command("stop")
	n.Process = nil
}

func TestBackendsByHostAndTheLastOnesWarning(t *testing.T) {
	n := newHTTPNode(t)
	n.start("pools: {web: {backends: [127.0.0.2:81, 127.0.0.3:81, 127.0.0.3:82, '[::1]:81']}}\n" + siteOnLoopback)
	const ambiguous, last = "choose 127.0.0.3:81 or 127.0.0.3:82", "warning: pool web has no healthy backend left"
	for _, step := range []struct {
		line string
		code int
		want string
	}{
		{"drain web 127.0.0.2 --wait", 0, "127.0.0.2:81 is drained"},
		{"enable web 127.0.0.2", 0, "127.0.0.2:81 is up"},
		{"drain web 127.0.0.3", 1, ambiguous},
		{"enable web 127.0.0.3", 1, ambiguous},
		{"pool weight web 127.0.0.3 2", 1, ambiguous},
		{"pool remove web 127.0.0.2", 0, "127.0.0.2:81: removed"},
		{"pool reset web 127.0.0.2", 0, "as its file says"},
		{"pool remove web 127.0.0.3:81", 0, "removed"},
		{"pool remove web 127.0.0.3", 1, ambiguous}, // a repeated command must not take the other
		{"drain web 127.0.0.3", 0, "127.0.0.3:82 is drained"},
		{"drain web 127.0.0.2", 0, "drained"}, // HTTP can use the other family
		{"pool weight web ::1 0", 0, last},
		{"pool weight web [::1] 3", 0, "[::1]:81: weight 3"},
		{"drain web ::1 --json", 0, last},
	} {
		output := expectOutput(t, n.Fwd, step.code, strings.Fields(step.line), step.want)
		if step.want != last && strings.Contains(output, "warning") {
			t.Errorf("fwd %s: %s", step.line, output)
		}
	}
	body, err := fetch(t.Context(), adminTransport(n.Fwd), "http://fwd/v1/backends?pool=web&backend=127.0.0.2")
	n.check(err)
	expectText(t, body, `"127.0.0.2:81"`)
}

func TestFleetDrainByHostWarnsForEachNode(t *testing.T) {
	withoutOffload(t)
	s := newSyncRig(t, site.FullNAT, site.IPv4, 2)
	a, b := s.nodes[0], s.nodes[1]
	host, other := s.backendName(s.Backends[0]), s.backendName(s.Backends[1])
	a.pool()["backends"], b.pool()["backends"] = []string{host + ":80", other + ":80"}, []string{host + ":80"}
	a.join()
	b.join()
	a.awaitContacts("self", "alive")
	output := expectOutput(t, a.fwd, 0, []string{"drain", "--fleet", "--wait", site.Pool, host}, "warning: on "+b.address()+", pool web has no healthy backend")
	if strings.Count(output, "warning") != 1 || strings.Count(output, "drained (fleet)") != 2 {
		t.Error(output)
	}
	a.pool()["backends"] = []string{other + ":80"}
	a.reload()
	a.awaitStatus("one backend", func(s admin.Status) bool { return len(s.Pools[0].Backends) == 1 })
	b.expectRow(a.command("enable", "--fleet", site.Pool, host), "enabled")
}

func TestPoolCommandsByHostGoStraightToEtcd(t *testing.T) {
	withoutOffload(t)
	r := newEtcdRig(t, 1, "http")
	r.startEtcd()
	shared := r.write("http.yaml", site.Keys{
		"pools":    site.Keys{"web": site.Keys{"backends": []string{"127.0.0.2:81", "127.0.0.3:81", "127.0.0.3:82"}}},
		"services": site.Keys{"site": site.Keys{"listen": "127.0.0.1:80", "mode": "http", "pool": "web"}},
	})
	r.runAsOperator([]string{"push", "--timeout=1ms", shared}, 0)
	edit := func(line string, parts ...string) { // with no node, each exits 1
		t.Helper()
		r.runAsOperator(strings.Fields("pool "+line+" --timeout=1ms"), 1, parts...)
	}
	edit("remove web 127.0.0.3", "choose 127.0.0.3:81 or 127.0.0.3:82")
	edit("remove web 127.0.0.2", "stored version 2", "2 backends")
	edit("weight web 127.0.0.3:81 0", "stored version 3")
	edit("weight web 127.0.0.3:82 0", "warning: pool web has no backend left")
	edit("reset web 127.0.0.2", "stored version 5", "3 backends")
}

func TestFlowsOfANameWithoutItsPort(t *testing.T) {
	withoutOffload(t)
	r := newPoolRig(t, site.FullNAT, site.IPv4, 1)
	r.poolByName().list(r.family, r.Backends...)
	name := fmt.Sprint(backendsName, ":", r.echo().Port())
	r.pool()["backends"] = name
	r.start()
	r.awaitStatus("an address", func(s admin.Status) bool { return len(s.Pools[0].Backends) == 1 })
	r.flowOn("tcp", r.Backends[0])
	expectText(t, r.command("flows", "--backend", strings.ToUpper(backendsName)), r.backendName(r.Backends[0]))
	expectText(t, r.poolCommand("weight", r.backendName(r.Backends[0]), "2"), r.at(r.Backends[0].Addrs, r.echo().Port()).String()+": weight 2")
	r.poolCommand("add", backendsName+":81")
	r.awaitStatus("two addresses", func(s admin.Status) bool { return len(s.Pools[0].Backends) == 2 })
	r.expectCommandFails("choose "+name+" or "+backendsName+":81", "flows", "--backend", backendsName)
}

// hostile has a line break, escape sequences, a bidi override and invalid UTF-8, around readable text.
const hostile = "東京\nFORGED\x1b[2J\u009b2J\u202e\x7f\xff"

func expectHarmless(t *testing.T, what, text string) {
	t.Helper()
	if !strings.Contains(text, "東京") || strings.Contains(text, "\nFORGED") || strings.ContainsAny(text, "\x1b\u009b\u202e\x7f") || strings.ToValidUTF8(text, "") != text {
		t.Errorf("%s: %q", what, text)
	}
}

func TestOutsideTextStaysHarmless(t *testing.T) {
	n := newHTTPNode(t)
	dir := filepath.Join(n.dir(), hostile)
	n.check(os.Mkdir(dir, 0o700))
	n.ConfigFile = filepath.Join(dir, "fwd.yaml")
	accessLog, link := filepath.Join(n.dir(), "access.log"), filepath.Join(dir, "fwd")
	n.check(os.Symlink(binary, link))
	const file = "pools: {web: {backends: 127.0.0.2:81}}\nservices: {site: {listen: 127.0.0.1:80, mode: http, pool: web, access_log: %s}}\n%s"
	n.start(file, accessLog, "")
	run := func(code int, args ...string) string {
		t.Helper()
		output := expectOutput(t, n.Fwd, code, args)
		expectHarmless(t, fmt.Sprintf("fwd %q", args), output)
		return output
	}

	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://127.0.0.1/a%0aFORGED%1b%c2%9b", nil)
	n.check(err)
	request.Header.Set("User-Agent", "東京\u009b2J\u202e\xff")
	response, err := transportOn(n.host).RoundTrip(request)
	n.check(err)
	n.check(response.Body.Close())
	labtest.Eventually(t, func() error {
		text, err := os.ReadFile(accessLog)
		if len(text) == 0 {
			return fmt.Errorf("no line yet: %w", io.EOF)
		}
		expectHarmless(t, "the access log", string(text))
		return err
	})

	n.write(file, accessLog, "# another revision")
	run(0, "reload", "--json")
	run(0, "status", "--json")
	run(0, "rollback")
	run(0, "check", "--json", "-c", n.ConfigFile)
	run(1, "status", "--socket", link+".sock")
	run(1, "drain", "web", hostile)
	run(1, "upgrade", "--binary", link+".absent")
	run(2, "status", "--"+hostile)
	run(2, "version", hostile)

	// An error's own lines stay lines, also through the socket and from a successor.
	n.write(file, accessLog, "one: 1\ntwo: 2\n")
	for _, args := range [][]string{{"check", "-c", n.ConfigFile}, {"reload"}, {"upgrade"}} {
		if output := run(1, args...); strings.Count(output, "\n") != 2 {
			t.Errorf("want two lines: %q", output)
		}
	}
	n.write(file, accessLog, "")
	output, err := n.Upgrade(t.Context(), "--binary", link)
	n.check(err)
	expectHarmless(t, "upgrade", output)
	expectHarmless(t, "the log", n.Output())
}
