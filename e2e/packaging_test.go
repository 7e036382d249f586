package e2e

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// notifySocket stands in for systemd's NOTIFY_SOCKET.
type notifySocket struct {
	t    *testing.T
	conn *net.UnixConn
}

func listenNotifySocket(t *testing.T, path string) notifySocket {
	t.Helper()
	conn, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: path})
	labtest.Check(t, err)
	t.Cleanup(func() { conn.Close() })
	raw, err := conn.SyscallConn()
	labtest.Check(t, err)
	labtest.Check(t, raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_PASSCRED, 1) }))
	labtest.Check(t, err)
	labtest.Check(t, os.Chmod(path, 0o666))
	return notifySocket{t, conn}
}

// next returns a notice as "PID: TEXT", on one line.
func (n notifySocket) next() string {
	n.t.Helper()
	text, control := make([]byte, 256), make([]byte, unix.CmsgSpace(unix.SizeofUcred))
	labtest.Check(n.t, n.conn.SetReadDeadline(time.Now().Add(stallTimeout)))
	size, _, _, _, err := n.conn.ReadMsgUnix(text, control)
	labtest.Check(n.t, err)
	messages, err := unix.ParseSocketControlMessage(control)
	labtest.Check(n.t, err)
	sender, err := unix.ParseUnixCredentials(&messages[0])
	labtest.Check(n.t, err)
	return fmt.Sprintf("%d: %s", sender.Pid, strings.ReplaceAll(string(text[:size]), "\n", " "))
}

// expect wants these notices, in any order, and between them only the watchdog's.
func (n notifySocket) expect(patterns ...string) {
	n.t.Helper()
	for deadline := time.Now().Add(stallTimeout); len(patterns) > 0; {
		notice := n.next()
		if at := slices.IndexFunc(patterns, func(p string) bool { return regexp.MustCompile("^" + p + "$").MatchString(notice) }); at >= 0 {
			patterns = slices.Delete(patterns, at, at+1)
		} else if !strings.HasSuffix(notice, "WATCHDOG=1") || time.Now().After(deadline) {
			n.t.Fatalf("got %q, want %q", notice, patterns)
		}
	}
}

// runAsSystemdUnit gives fwd no root, the unit's capabilities, and systemd's variables.
func (r *rig) runAsSystemdUnit(socketPath string) {
	r.t.Helper()
	unit, err := os.ReadFile("../packaging/fwd.service")
	r.check(err)
	granted := regexp.MustCompile(`(?m)^AmbientCapabilities=(.*)`).FindSubmatch(unit)[1]
	capabilities := "-all" + strings.NewReplacer("cap_", ",+", " ", "").Replace(strings.ToLower(string(granted)))
	r.fwd.Binary = r.instancePath("fwd") // the original may lie in a private home
	r.run(r.Balancer.Host, "install", binary, r.fwd.Binary)
	r.check(r.fwd.WriteConfig(r.config))
	r.run(r.Balancer.Host, "chown", "-R", "65534", r.instancePath(""))
	r.fwd.Wrapper = []string{
		"setpriv", "--reuid=65534", "--regid=65534", "--clear-groups", "--no-new-privs",
		"--bounding-set=" + capabilities, "--inh-caps=" + capabilities, "--ambient-caps=" + capabilities,
		"env", "NOTIFY_SOCKET=" + socketPath, "WATCHDOG_USEC=2000000", "sh", "-c", `WATCHDOG_PID=$$ exec "$@"`, "sh",
	}
}

// It runs in both passes: offload loads more into the kernel, with the same capabilities.
func TestSystemdNotificationsWithoutRoot(t *testing.T) {
	labtest.RequireProgram(t, "setpriv")
	r := newRig(t, site.Options{Mode: site.FullNAT}, site.IPv4)
	notifications := listenNotifySocket(t, r.instancePath("notify"))
	r.runAsSystemdUnit(r.instancePath("notify"))
	r.check(r.fwd.Launch())
	from := func(pid int, text string) string { return fmt.Sprintf("%d: %s", pid, text) }
	old := r.fwd.PID()
	notifications.expect(from(old, fmt.Sprintf("MAINPID=%d READY=1", old)))
	flow := r.open("tcp", r.echo())
	notifications.expect(from(old, "WATCHDOG=1"))

	r.command("reload")
	notifications.expect(from(old, `RELOADING=1 MONOTONIC_USEC=\d+`))
	notifications.expect(from(old, "READY=1"))

	r.upgrade()
	next := r.fwd.PID()
	notifications.expect(from(old, fmt.Sprint("MAINPID=", next)), from(next, fmt.Sprintf("MAINPID=%d READY=1", next)), from(next, "WATCHDOG=1"))
	r.expectAlive(flow)

	// A refused reload must end the reloading state too.
	r.check(r.fwd.WriteFile([]byte("oops")))
	r.expectCommandFails("fwd.yaml", "reload")
	notifications.expect(from(next, `RELOADING=1 MONOTONIC_USEC=\d+`))
	notifications.expect(from(next, "READY=1"))

	r.check(r.fwd.Stop())
	notifications.expect(from(next, "STOPPING=1"))
}

// The scripts find only stubs in place of system commands, so they cannot change this machine.
func TestPackageScripts(t *testing.T) {
	withoutOffload(t)
	t.Parallel()
	for _, c := range []struct{ script, failing, status, want, unwanted string }{
		{"postinst configure", "getent*|*is-active*", "", "useradd", "fwd upgrade"},
		{"postinst configure", "systemctl*", "", "daemon-reload", "fwd upgrade"},
		{"postinst configure 1.0", "none", "", "fwd upgrade", "useradd"},
		{"postinst configure 1.0", "fwd*", "", "still running", "restart"},
		{"postinst configure 1.0", "none", `"rolled_back_to": 2`, "was rolled back", "\nfwd upgrade"},
		{"prerm upgrade 2.0", "none", "", "", "systemctl"},
		{"prerm remove", "none", "", "disable --now fwd.service", "upgrade"},
	} {
		dir := t.TempDir()
		words := strings.Fields(c.script)
		// The stubs are shell functions, since running a file that was just written
		// can fail with ETXTBSY.
		var stubs string
		for _, name := range []string{"getent", "useradd", "systemctl", "fwd"} {
			stubs += fmt.Sprintf(`%[1]s() { echo "%[1]s $*" >&3; echo "$STATUS"; case "%[1]s $*" in %[2]s) return 1; esac; }; `, name, c.failing)
		}
		cmd := exec.CommandContext(t.Context(), "/bin/sh", append([]string{"-c", stubs + `exec 3>&1; . "$0"`, filepath.Join("../packaging/deb", words[0])}, words[1:]...)...)
		cmd.Env = []string{"PATH=" + dir, "STATUS=" + c.status}
		if output, err := cmd.CombinedOutput(); err != nil || !strings.Contains(string(output), c.want) || strings.Contains(string(output), c.unwanted) {
			t.Errorf("%+v: %v:\n%s", c, err, output)
		}
	}
}

func TestManPageHasEveryCommand(t *testing.T) {
	withoutOffload(t)
	t.Parallel()
	page := runCLI(t, "", "manual").stdout
	expectText(t, page, `\-\-dry\-run`, "fwd doctor")
	for _, listed := range regexp.MustCompile(`(?m)^  (\w+)  `).FindAllStringSubmatch(runCLI(t, "", "--help").stdout, -1) {
		if listed[1] != "help" {
			expectText(t, page, `.SS "fwd `+listed[1])
		}
	}
}
