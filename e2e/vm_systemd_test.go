//go:build vm

package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/site"
)

// restartTimeout is less than the unit's WatchdogSec, so that a crash which only the watchdog
// notices fails a test.
const restartTimeout = time.Minute

// unitRig is a site whose fwd is the installed unit, under the machine's systemd.
type unitRig struct{ *rig }

// newUnitRig changes nothing of the unit but its network namespace.
func newUnitRig(t *testing.T) unitRig {
	u := unitRig{newRig(t, site.Options{Mode: site.FullNAT, Backends: 2, Queues: 1}, site.IPv4)}
	u.fwd.Binary, u.fwd.ConfigFile, u.fwd.Socket = "/usr/local/bin/fwd", "/etc/fwd/fwd.yaml", config.DefaultSocket
	const dropIns = "/etc/systemd/system/fwd.service.d"
	u.check(errors.Join(os.MkdirAll(dropIns, 0o755), os.MkdirAll("/etc/fwd", 0o755)))
	u.check(os.WriteFile(dropIns+"/lab.conf",
		fmt.Appendf(nil, "[Service]\nNetworkNamespacePath=/proc/%d/fd/%d\n", os.Getpid(), u.namespaceOf(u.Balancer.Host)), 0o644))
	u.systemctl("daemon-reload")
	t.Cleanup(func() {
		if t.Failed() {
			journal, _ := exec.Command("journalctl", "--output=short-monotonic", "--unit=fwd").CombinedOutput()
			t.Logf("%s", journal)
		}
	})

	u.useRoundRobin()
	u.config.Dataplane["max_flows"] = 5000
	u.useDefaultOffload()
	u.config.Pools["local"] = site.Keys{"backends": []string{"127.0.0.1:9001"}}
	u.config.Services["stream"] = site.Keys{"listen": "127.0.0.1:8080", "mode": "http", "pool": "local"}
	serveHTTP(t, u.Balancer.Host, "127.0.0.1:9001", http.HandlerFunc(holdResponse))
	return u
}

func (u unitRig) systemctl(args ...string) string {
	u.t.Helper()
	return u.run(u.Balancer.Host, "systemctl", args...)
}

func (u unitRig) writeConfig() {
	u.t.Helper()
	text, err := u.fwd.Render(u.config)
	u.check(err)
	u.check(os.WriteFile(u.fwd.ConfigFile, bytes.Replace(text, []byte(u.fwd.StateDir()), []byte("/var/lib/fwd"), 1), 0o644))
}

func (u unitRig) install(program string) {
	u.t.Helper()
	u.check(os.Link(program, u.fwd.Binary+".new"))
	u.check(os.Rename(u.fwd.Binary+".new", u.fwd.Binary))
}

// awaitMain waits until the unit is active, and its main process is the one that answers and is
// not the former one.
func (u unitRig) awaitMain(former int) (pid int) {
	u.t.Helper()
	u.check(lab.Await(u.t.Context(), restartTimeout, func() error {
		status, err := u.fwd.Status(u.t.Context())
		pid = status.PID
		if err != nil || pid == former {
			return fmt.Errorf("no process follows %d: %w", former, err)
		}
		if state := u.systemctl("show", "fwd", "-p", "MainPID,ActiveState"); state != fmt.Sprintf("MainPID=%d\nActiveState=active\n", pid) {
			return fmt.Errorf("process %d answers, but systemd has %q", pid, state)
		}
		return nil
	}))
	return pid
}

func (u unitRig) upgradeFrom(old int) (pid int) {
	u.t.Helper()
	result, err := admin.Client{Socket: u.fwd.Socket}.Upgrade(u.t.Context(), "")
	u.check(err)
	pid = u.awaitMain(old)
	if pid != result.PID {
		u.t.Fatalf("upgraded to process %d, but %d is the main one", result.PID, pid)
	}
	return pid
}

// upgradeAndLinger keeps the old process alive with a request.
func (u unitRig) upgradeAndLinger(old int) (pid int) {
	u.t.Helper()
	openHeldRequest(u.t, transportOn(u.Balancer.Host), "http://127.0.0.1:8080/")
	pid = u.upgradeFrom(old)
	u.check(syscall.Kill(old, 0))
	return pid
}

func (u unitRig) crash(pid int) (next int) {
	u.t.Helper()
	u.check(syscall.Kill(pid, syscall.SIGKILL))
	return u.awaitMain(pid)
}

// expectCleanStop stops the unit. Nothing may be left, and systemd may have killed nothing.
func (u unitRig) expectCleanStop(before []string, stop func()) {
	u.t.Helper()
	run := strings.TrimSpace(u.systemctl("show", "fwd", "--value", "-p", "InvocationID"))
	stop()
	u.expectHostState(before)
	u.check(lab.Await(u.t.Context(), restartTimeout, func() error {
		if state := u.systemctl("show", "fwd", "-p", "Result,ActiveState"); state != "Result=success\nActiveState=inactive\n" {
			return fmt.Errorf("the unit has %q", state)
		}
		return nil
	}))
	u.run(u.Balancer.Host, "journalctl", "--sync")
	if said := u.run(u.Balancer.Host, "journalctl", "INVOCATION_ID="+run); !strings.Contains(said, "Deactivated successfully") || strings.Contains(said, "SIGKILL") {
		u.t.Fatalf("systemd said:\n%s", said)
	}
}

// One test, since the machine has one unit.
func TestUnitUnderSystemd(t *testing.T) {
	u := newUnitRig(t)
	u.check(os.Link(u.fwd.Binary, "/usr/local/bin/fwd-staged"))
	before := u.hostState()
	u.writeConfig()

	t.Log("start")
	u.systemctl("start", "fwd")
	pid := u.awaitMain(0)
	process, err := os.ReadFile("/proc/" + strconv.Itoa(pid) + "/status")
	u.check(err)
	expectText(t, string(process), "NoNewPrivs:\t1", "Seccomp:\t2")
	if bytes.Contains(process, []byte("Uid:\t0\t")) {
		t.Fatal("fwd runs as root")
	}
	flows := u.openMany("tcp", 3)
	busy := u.open("tcp", u.echo())
	stopTraffic := u.repeat(func() error { time.Sleep(50 * time.Millisecond); return busy.Echo() }) // emulation is slow

	t.Log("reload")
	u.check(os.WriteFile(u.fwd.ConfigFile, []byte("oops"), 0o644))
	if output, err := exec.Command("systemctl", "reload", "fwd").CombinedOutput(); err == nil {
		t.Fatalf("a bad file was reloaded: %s", output)
	}
	u.swapBackend()
	u.writeConfig()
	u.systemctl("reload", "fwd")
	if state := u.status().Config; u.awaitMain(0) != pid || state.Reloads != 1 || state.Refused != 1 {
		t.Fatalf("after a refused and a good reload: %+v", state)
	}

	t.Log("upgrade")
	u.expectCommandFails("ended before it took over", "upgrade", "--binary", "/bin/systemd-escape")
	pid = u.upgradeFrom(pid)
	stopTraffic()
	u.expectAlive(flows...)

	t.Log("crash")
	u.awaitSavedFlows(len(flows) + 1)
	pid = u.crash(pid)
	u.expectAlive(flows...)

	t.Log("crash while the old process lingers")
	pid = u.upgradeAndLinger(pid)
	u.awaitSavedFlows(len(flows) + 1)
	pid = u.crash(pid)
	u.expectAlive(flows...)

	t.Log("stop while the old process lingers")
	u.upgradeAndLinger(pid)
	u.expectCleanStop(before, func() { u.systemctl("stop", "fwd") })

	t.Log("crash while the last release lingers")
	u.install(releasedBinary(t))
	u.systemctl("start", "fwd")
	u.install("/usr/local/bin/fwd-staged")
	flows = u.openMany("tcp", 3)
	pid = u.upgradeAndLinger(u.awaitMain(0))
	u.awaitSavedFlows(len(flows))
	u.crash(pid)
	u.expectAlive(flows...)

	t.Log("stop behind systemd's back")
	u.expectCleanStop(before, func() { u.command("stop") })

	t.Log("start before an interface exists")
	u.startWithLateInterface()
}

func (u unitRig) startWithLateInterface() {
	// An emulated start is too slow to reach the default limit of five in ten seconds.
	const burst, managerDropIns = 2, "/etc/systemd/system.conf.d"
	u.check(os.MkdirAll(managerDropIns, 0o755))
	u.check(os.WriteFile(managerDropIns+"/lab.conf", fmt.Appendf(nil, "[Manager]\nDefaultStartLimitIntervalSec=1h\nDefaultStartLimitBurst=%d\n", burst), 0o644))

	// A stand-in for keepalived, under the installed drop-in, must outlast the tries too.
	const keepalived = "/etc/systemd/system/keepalived.service"
	u.check(os.WriteFile(keepalived, []byte("[Service]\nType=oneshot\nRemainAfterExit=yes\nExecStart=/usr/local/bin/fwd version\n"), 0o644))
	u.check(os.Mkdir(keepalived+".d", 0o755))
	u.check(os.Link("/usr/local/share/fwd/keepalived/fwd.conf", keepalived+".d/fwd.conf"))
	u.systemctl("enable", "--no-reload", "keepalived")
	u.systemctl("daemon-reload")

	const late = "late0"
	u.config.Dataplane["interfaces"] = append(u.Interfaces(), late)
	u.writeConfig()
	u.systemctl("start", "--no-block", "fwd")
	u.check(lab.Await(u.t.Context(), restartTimeout, func() error {
		if tries, _ := strconv.Atoi(strings.TrimSpace(u.systemctl("show", "fwd", "--value", "-p", "NRestarts"))); tries <= burst+1 {
			return fmt.Errorf("the unit was restarted %d times", tries)
		}
		return nil
	}))
	expectText(u.t, u.run(u.Balancer.Host, "journalctl", "--unit=fwd", "--lines=50"), late)

	u.check(lab.Connect(u.Balancer.Host, late, u.Router.Host, late, 1))
	u.awaitMain(0)
	u.expectAlive(u.open("tcp", u.echo()))
	u.check(lab.Await(u.t.Context(), restartTimeout, func() error { return exec.Command("systemctl", "is-active", "keepalived").Run() }))
	u.systemctl("stop", "fwd")
}
