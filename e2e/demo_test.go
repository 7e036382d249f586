package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// demoRun is `fwd demo` on an empty host, with no program on its PATH.
type demoRun struct {
	*lab.Process
	t        *testing.T
	host     *lab.Host
	temp     string
	balancer int // the PID of its `fwd run`
}

func startDemo(t *testing.T, args ...string) *demoRun {
	t.Helper()
	t.Parallel()
	d := &demoRun{t: t, host: labtest.Host(t, labtest.New(t), "machine")}
	var err error
	d.temp, err = os.MkdirTemp("", "") // t.TempDir is too long for a socket's path
	labtest.Check(t, err)
	t.Cleanup(func() { os.RemoveAll(d.temp) })

	cmd := exec.Command(binary, append([]string{"demo"}, args...)...)
	cmd.Env = []string{"TMPDIR=" + d.temp}
	d.Process, err = d.host.Start(cmd)
	labtest.Check(t, err)
	awaitOutput(t, d.Process, "fwd is running")

	sockets, err := filepath.Glob(filepath.Join(d.temp, "*", "fwd.sock"))
	if err != nil || len(sockets) != 1 {
		t.Fatalf("the demo's sockets: %v, %v", sockets, err)
	}
	status, err := exec.Command(binary, "status", "--json", "--socket", sockets[0]).Output()
	labtest.Check(t, err)
	d.balancer = fromJSON[admin.Status](t, string(status)).PID
	return d
}

// expectEnd waits for an exit code, and for nothing to be left behind.
func (d *demoRun) expectEnd(want int) {
	d.t.Helper()
	if code := awaitExit(d.t, d.Process); code != want {
		d.t.Errorf("exit %d, want %d:\n%s", code, want, d.Output())
	}
	expectText(d.t, d.Output(), "Cleaned up.")
	for _, pattern := range []string{d.temp + "/*", fmt.Sprintf("/run/netns/fwd-%d-*", d.PID()), "/proc/" + strconv.Itoa(d.balancer)} {
		if left, _ := filepath.Glob(pattern); len(left) > 0 {
			d.t.Errorf("left behind: %v", left)
		}
	}
}

func TestDemo(t *testing.T) {
	withoutOffload(t)
	t.Parallel()
	for _, mode := range site.Modes {
		t.Run(string(mode), func(t *testing.T) {
			d := startDemo(t, "--mode", string(mode))
			d.expectEnd(0)
			expectText(t, d.Output(), "in mode "+string(mode), "right SHA-256", "marked it down", "marked it up")
		})
	}
}

func TestInterruptedDemoCleansUp(t *testing.T) {
	t.Parallel()
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM} {
		t.Run(signal.String(), func(t *testing.T) {
			d := startDemo(t)
			labtest.Check(t, d.Signal(signal))
			d.expectEnd(1)
			expectText(t, d.Output(), "interrupted")
		})
	}
}

func TestDemoFailsWhenTheBalancerDoes(t *testing.T) {
	d := startDemo(t)
	labtest.Check(t, syscall.Kill(d.balancer, syscall.SIGTERM))
	d.expectEnd(1)
	expectText(t, d.Output(), "The balancer's log", "fwd run exited")
}

func TestDemoKeepSuggestsWorkingCommands(t *testing.T) {
	withoutOffload(t)
	labtest.RequireProgram(t, "ip")
	labtest.RequireProgram(t, "curl")
	d := startDemo(t, "--keep")
	awaitOutput(t, d.Process, "Ctrl-C")
	_, suggestions, _ := strings.Cut(d.Output(), "Try these")
	var outputs strings.Builder
	for line := range strings.Lines(suggestions) {
		if !strings.HasPrefix(line, "   ") {
			continue
		}
		cmd := exec.CommandContext(t.Context(), "sh", "-c", line)
		cmd.Env = []string{"PATH=" + os.Getenv("PATH")}
		output, err := d.host.Run(cmd)
		if err != nil {
			t.Errorf("%s%v: %s", line, err, output)
		}
		outputs.WriteString(output)
	}
	expectText(t, outputs.String(), "saw 198.51.100.2:", "saw [2001:db8:c::2]:", site.FirstLink, "10.0.0.13")
	labtest.Check(t, d.Signal(syscall.SIGINT))
	d.expectEnd(0)
}

func TestDemoWithoutRootSaysSo(t *testing.T) {
	labtest.RequireProgram(t, "setpriv")
	t.Parallel()
	host := labtest.Host(t, labtest.New(t), "machine")
	output, err := host.Run(exec.Command("setpriv", "--bounding-set=-all,+dac_read_search", binary, "demo"))
	if code := exitCode(t, err); code != 1 {
		t.Errorf("exit %d, want 1", code)
	}
	expectOneLine(t, output, "needs root")
}

func TestFleetDemo(t *testing.T) {
	withoutOffload(t)
	t.Parallel()
	temp, err := os.MkdirTemp("", "") // t.TempDir is too long for a socket's path
	labtest.Check(t, err)
	defer os.RemoveAll(temp)
	cmd := exec.Command(binary, "demo", "--fleet")
	cmd.Env = []string{"TMPDIR=" + temp} // and no PATH
	demo, err := labtest.Host(t, labtest.New(t), "machine").Start(cmd)
	labtest.Check(t, err)
	if code := awaitExit(t, demo); code != 0 || strings.Count(demo.Output(), "All 200 connections go on") != 4 {
		t.Fatalf("exit %d:\n%s", code, demo.Output())
	}
	t.Log(demo.Output())
	if left, _ := os.ReadDir(temp); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}
