package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"example.com/fwd/internal/config/importer"
	"example.com/fwd/internal/lab/site"
)

func TestImportedRulesForwardTraffic(t *testing.T) {
	withoutOffload(t)
	r := newRig(t, site.Options{Mode: site.NAT}, site.IPv4)
	rules := fmt.Sprintf("-A -f 1 -s rr\n-A -t %s -s wrr\n", r.web())
	for weight, b := range r.Backends {
		rules += fmt.Sprintf("-a -t %s -r %s -m -w %d\n", r.web(), r.at(b.Addrs, r.web().Port()), weight)
	}
	var notes strings.Builder
	cmd := exec.CommandContext(t.Context(), binary, "import", "--interface", site.FirstLink)
	cmd.Stdin, cmd.Stderr = strings.NewReader(rules), &notes
	file, err := cmd.Output()
	r.check(err)
	expectText(t, notes.String(), "stdin:1: the service is left out: firewall marks")
	if got := fromJSON[importer.Result](t, runCLI(t, rules, "import", "fwd.yaml", "--json", "--interface", site.FirstLink).stdout); got.Config != string(file) || got.Notes[0].Line != 1 {
		t.Errorf("as JSON: %+v", got)
	}
	if got := runCLI(t, smallFile, "import", "fwd.yaml"); got.code != 1 || got.stdout != "" || !strings.HasPrefix(got.stderr, "fwd.yaml:1: ") {
		t.Errorf("of another kind of file: %+v", got)
	}

	r.check(r.fwd.WriteFile(fmt.Appendf(file, "admin: {socket: %s}\nstate_dir: state\n", r.fwd.Socket)))
	r.command("check", "-c", r.fwd.ConfigFile)
	r.check(r.fwd.Start(t.Context()))
	if spread := r.countByBackend(30); spread[r.Backends[0].Name] != 0 || spread[r.Backends[2].Name] < 18 || spread[r.Backends[1].Name] < 8 {
		t.Errorf("weights 0, 1 and 2 gave %v", spread)
	}
}

// A script's check becomes a path check, which finds out a dsr server that has stopped.
func TestImportedKeepalivedFileFailsOver(t *testing.T) {
	withoutOffload(t)
	r := newRig(t, site.Options{Mode: site.DSR}, site.IPv6)
	file := r.instancePath("keepalived.conf")
	r.check(os.WriteFile(file, fmt.Appendf(nil, `
		virtual_server fwmark 7 {
			lvs_sched fo
			lvs_method DR
			delay_loop 0.1
			@left sorry_server %s
			include *.server
		}`, r.backendName(r.Backends[2])), 0o600))
	for i, b := range r.Backends[:2] {
		r.check(os.WriteFile(r.instancePath(b.Name+".server"), fmt.Appendf(nil, "real_server %s {\nweight %d\nMISC_CHECK { misc_path /bin/true }\n}", r.backendName(b), i+1), 0o600))
	}
	got := runCLI(t, "", "import", file, "--interface", site.FirstLink, "--config-id", "left", "--fwmark", "7="+r.web().String())
	expectText(t, got.stderr, "backend-2.server:3: MISC_CHECK is left out")
	expectText(t, got.stdout, "checked: false")

	r.check(r.fwd.WriteFile(fmt.Appendf(nil, "%sadmin: {socket: %s}\nstate_dir: state\n", got.stdout, r.fwd.Socket)))
	r.check(r.fwd.Start(t.Context()))
	r.awaitServing(r.Backends[1])
	r.Backends[1].Server.Kill()
	r.awaitServing(r.Backends[0])
	r.Backends[0].Server.Kill()
	r.awaitServing(r.Backends[2])
	r.check(r.Backends[1].Server.Start())
	r.awaitServing(r.Backends[1])
}
