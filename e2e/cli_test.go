package e2e

import (
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"

	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

const smallFile = `dataplane:
  interfaces: [lab0]
pools:
  web:
    backends: [10.0.0.11, 10.0.0.12]
services:
  web:
    listen: 192.0.2.10:80
    protocol: tcp
    mode: dsr
    pool: web
`

func TestCheckAcceptsEncodingsAndLineEndings(t *testing.T) {
	t.Parallel()
	var wide []byte
	for _, unit := range utf16.Encode([]rune("\ufeff" + smallFile)) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	want := runCLI(t, smallFile, "check", "-c", "fwd.yaml")
	if want.code != 0 || want.stdout == "" || want.stderr != "" {
		t.Fatalf("a good file: %+v", want)
	}
	for name, file := range map[string]string{
		"BOM":          "\ufeff" + smallFile,
		"UTF-16":       string(wide),
		"CRLF":         strings.ReplaceAll(smallFile, "\n", "\r\n"),
		"upper case":   strings.ReplaceAll(smallFile, "tcp", "TCP"),
		"stray spaces": strings.ReplaceAll(smallFile, "\n", "  \n"),
	} {
		if got := runCLI(t, file, "check", "-c", "fwd.yaml"); got != want {
			t.Errorf("%s: %+v, want %+v", name, got, want)
		}
	}
}

func TestCheckReportsEveryErrorWithItsLine(t *testing.T) {
	t.Parallel()
	file := strings.NewReplacer("10.0.0.12", "10.0.0.312", "protocol", "pr0tocol", "dsr", "magic").Replace(smallFile)
	got := runCLI(t, file, "check", "-c", "fwd.yaml")
	lines := strings.Split(strings.TrimSpace(got.stdout+got.stderr), "\n")
	if got.code != 1 || len(lines) != 3 {
		t.Fatalf("want exit 1 and three lines: %+v", got)
	}
	for i, want := range [][2]string{{"fwd.yaml:5: ", "10.0.0.312"}, {"fwd.yaml:9: ", `did you mean "protocol"`}, {"fwd.yaml:10: ", "magic"}} {
		if !strings.HasPrefix(lines[i], want[0]) || !strings.Contains(lines[i], want[1]) {
			t.Errorf("got %q, want %s...%s", lines[i], want[0], want[1])
		}
	}
}

func TestCheckAcceptsTheExamples(t *testing.T) {
	t.Parallel()
	paths, err := filepath.Glob("../examples/*.yaml")
	if err != nil || len(paths) < len(site.Modes) {
		t.Fatalf("examples: %v, %v", paths, err)
	}
	for _, path := range paths {
		if output, err := exec.Command(binary, "check", "-c", path).CombinedOutput(); err != nil {
			t.Errorf("%s: %v\n%s", path, err, output)
		}
	}
}

func TestCheckNeedsNoPrivileges(t *testing.T) {
	labtest.RequireProgram(t, "setpriv")
	r := newRig(t, site.Options{Mode: site.DSR, Backends: 1}, site.IPv4)
	r.check(r.fwd.WriteConfig(r.config))
	output := r.run(r.Balancer.Host, "setpriv", "--bounding-set=-all,+dac_read_search", binary, "check", "-c", r.fwd.ConfigFile)
	expectText(t, output, r.fwd.ConfigFile)
}

func TestExitCodes(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		args  string
		code  int
		cause string
	}{
		{"check -c absent.yaml", 1, "absent.yaml"},
		{"status", 1, "absent.sock"},
		{"reload --socket other.sock", 1, "other.sock"},
		{"chekc", 2, "chekc"},
		{"check --no-such-flag", 2, "--no-such-flag"},
		{"check -c", 2, "-c"},
		{"check -c fwd.yaml surplus", 2, "surplus"},
		{"drain web", 2, "Usage:\n  fwd drain POOL BACKEND"},
		{"push shared.yaml", 2, "config"},
		{"demo --mode magic", 2, "nat, fullnat, dsr"},
	} {
		got := runCLI(t, smallFile, strings.Fields(c.args)...)
		if got.code != c.code || got.stdout != "" || !strings.Contains(got.stderr, c.cause) {
			t.Errorf("fwd %s: %+v; want exit %d and %q on standard error only", c.args, got, c.code, c.cause)
		}
	}
}

func TestStatusShowsServicesAndBackends(t *testing.T) {
	r := newRig(t, site.Options{Mode: site.NAT}, site.IPv6)
	r.start()
	expectText(t, r.command("status"), append(site.Addresses(r.Backends, r.family), site.FirstLink, "udp-echo", r.web().String())...)

	socket, err := os.Stat(r.fwd.Socket)
	r.check(err)
	if socket.Mode().Perm()&0o007 != 0 {
		t.Errorf("anyone may use the admin socket: %s", socket.Mode())
	}
}

func TestBinaryIsStatic(t *testing.T) {
	t.Parallel()
	file, err := elf.Open(binary)
	labtest.Check(t, err)
	defer file.Close()
	if libraries, err := file.ImportedLibraries(); err != nil || len(libraries) > 0 {
		t.Errorf("fwd needs the libraries %v, %v", libraries, err)
	}
}
