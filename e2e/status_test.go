package e2e

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/site"
)

// inTerminal starts a command on a terminal of 24 rows and 100 columns. Reading ends when it exits.
func (r *rig) inTerminal(environment string, args ...string) (*exec.Cmd, *bufio.Reader) {
	r.t.Helper()
	master, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	r.check(err)
	r.t.Cleanup(func() { master.Close() })
	fd := int(master.Fd())
	number, err := unix.IoctlGetInt(fd, unix.TIOCGPTN)
	r.check(errors.Join(err, unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0), unix.IoctlSetWinsize(fd, unix.TIOCSWINSZ, &unix.Winsize{Row: 24, Col: 100})))
	slave, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	r.check(err)
	defer slave.Close()
	cmd := exec.CommandContext(r.boundedContext(), binary, args...)
	cmd.Env, cmd.Stdout = []string{"FWD_SOCKET=" + r.fwd.Socket, "TERM=xterm", environment}, slave
	r.check(cmd.Start())
	return cmd, bufio.NewReader(master)
}

func (r *rig) statusInTerminal(environment string) string {
	r.t.Helper()
	cmd, terminal := r.inTerminal(environment, "status")
	text, _ := io.ReadAll(terminal) // it ends with EIO
	r.check(cmd.Wait())
	return string(text)
}

func TestStatusFitsOneScreen(t *testing.T) {
	withoutOffload(t)
	r := newPoolRig(t, site.FullNAT, site.IPv4, 3)
	r.pool()["health"] = healthzCheck()
	r.addUnusedPool("crowd", 1000)
	r.start()
	unhealthy := r.Backends[2]
	unhealthy.Server.SetHealthy(false)
	r.awaitBackendState("down", unhealthy)

	stop := r.repeat(echoInTurn(r.openMany("udp", 2)))
	text := r.command("status", "--interval", time.Second.String())
	stop()
	for _, pattern := range []string{
		`udp-echo +fullnat +web +2 +0 +[1-9]\S* +[1-9]`, `web +2/3 up`, r.backendName(r.Backends[0]) + ` +up +50% +1 `,
		r.backendName(unhealthy) + ` +down +0% .*status 503`, `not shown: 9\d\d up`,
	} {
		if !regexp.MustCompile(pattern).MatchString(text) || strings.Count(text, "\n") > 60 || strings.Contains(text, "\x1b") {
			t.Errorf("want %s on one plain screen:\n%s", pattern, text)
		}
	}
	expectText(t, r.command("status", "crowd"), "10.64.0.1 ", "10.64.3.250 ")
	expectText(t, r.command("status", "--all"), "10.64.3.250 ", r.backendName(unhealthy))
	r.expectCommandFails(`no pool is named "wbe"`, "status", "wbe")

	expectText(t, r.statusInTerminal("NO_COLOR="), "\x1b[31mdown")
	if text := r.statusInTerminal("NO_COLOR=1"); strings.Contains(text, "\x1b") || strings.Count(text, "\n") != 23 || !strings.Contains(text, r.backendName(unhealthy)) {
		t.Errorf("want 23 plain lines with the backend that is down:\n%s", text)
	}
}

func TestStatusWatchSurvivesARestartAndRestoresTheTerminal(t *testing.T) {
	withoutOffload(t)
	r := newPoolRig(t, site.DSR, site.IPv4, 1)
	r.start()
	cmd, terminal := r.inTerminal("NO_COLOR=1", "status", "--watch", "--interval", "100ms")
	stream, lines := r.inTerminal("NO_COLOR=", "status", "--watch", "--json", "--interval", "100ms")
	await := func(want string) {
		t.Helper()
		for line, err := "", error(nil); !strings.Contains(line, want); line, err = terminal.ReadString('\n') {
			if err != nil {
				t.Fatalf("the watch ended without showing %q", want)
			}
		}
	}
	sampledAt := func() time.Time {
		line, err := lines.ReadString('\n')
		r.check(err)
		return fromJSON[admin.Status](t, line).At
	}
	first := sampledAt()
	second := sampledAt()
	if !second.After(first) {
		t.Error("--watch --json repeats a sample")
	}
	r.check(stream.Process.Signal(os.Interrupt))
	_, _ = io.Copy(io.Discard, lines) // it ends with EIO
	r.check(stream.Wait())

	await("rates over")
	r.check(r.fwd.Stop())
	await("fwd is not running")
	r.check(r.fwd.Start(t.Context()))
	await(fmt.Sprint("pid ", r.fwd.PID()))
	r.check(cmd.Process.Signal(os.Interrupt))
	await("\x1b[?1049l")
	r.check(cmd.Wait())
}

func TestCommandsPrintJSONAndCompleteNames(t *testing.T) {
	withoutOffload(t)
	r := newPoolRig(t, site.DSR, site.IPv6, 2)
	r.start()
	name := r.backendName(r.Backends[0])
	for _, c := range [][]string{{"drained", "drain", "--json", "--wait"}, {"drained", "drain", "--json"}, {"up", "enable", "--json"}} {
		if members := fromJSON[[]admin.Backend](t, r.backendCommand(c[1], name, c[2:]...)); len(members) != 1 || members[0].State != c[0] {
			t.Errorf("%v: %+v", c[1:], members)
		}
	}
	if state := fromJSON[admin.ConfigState](t, r.command("reload", "--json")); state.Reloads != 1 {
		t.Errorf("reload: %+v", state)
	}
	expectText(t, r.command("version"), "fwd "+fromJSON[struct{ Version string }](t, r.command("version", "--json")).Version+" (")

	// Every shell's script asks through __complete.
	expectText(t, r.command("completion", "bash"), "__complete")
	for words, want := range map[string]string{
		"status w": "web\t2 backends\n:4\n", "drain ": "web\t2 backends\n:4\n", "enable web " + name: name + "\tup\n:4\n",
		"drain absent ": ":4\n", "drain web " + name + " ": ":4\n", "drain --socket absent.sock ": ":4\n",
	} {
		if got := r.command(append([]string{"__complete"}, strings.Split(words, " ")...)...); got != want {
			t.Errorf("completing %q: got %q, want %q", words, got, want)
		}
	}

	r.kill()
	for _, leftovers := range []bool{true, false} {
		output := r.command("cleanup", "--json", "-c", r.fwd.ConfigFile)
		if removed := fromJSON[struct{ Removed []string }](t, output).Removed; removed == nil || len(removed) > 0 != leftovers {
			t.Errorf("cleanup: %s", output)
		}
	}
}
