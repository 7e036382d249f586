package e2e

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
	"example.com/fwd/internal/sys/process"
)

// holdResponse sends a head, and then waits for the client to go.
func holdResponse(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "text/event-stream")
	_ = http.NewResponseController(w).Flush()
	<-r.Context().Done()
}

// openHeldRequest has the head of a response, whose body it keeps open until end or the test's end.
func openHeldRequest(t *testing.T, transport http.RoundTripper, url string) (end func()) {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
	labtest.Check(t, err)
	response, err := transport.RoundTrip(request)
	labtest.Check(t, err)
	if response.StatusCode != http.StatusOK {
		t.Fatalf("%s answered %s", url, response.Status)
	}
	end = func() { response.Body.Close() }
	t.Cleanup(end)
	return end
}

func expectGone(t *testing.T, pid int) {
	t.Helper()
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	if err == nil && !strings.Contains(string(stat), ") Z ") {
		t.Errorf("this process still runs: %.40s", stat)
	}
}

// newFullRig is a started fwd with both tiers, whose sockets a successor inherits. It also
// returns the host's state from before the start.
func newFullRig(t *testing.T) (r *rig, before []string) {
	withoutOffload(t)
	r = newRig(t, site.Options{Mode: site.FullNAT, Backends: 1}, site.IPv4)
	r.config.Pools["local"] = site.Keys{"backends": []string{"127.0.0.1:9001"}}
	r.config.Services["site"] = site.Keys{"listen": "127.0.0.1:8080", "mode": "http", "pool": "local"}
	before = r.hostState()
	r.start()
	return r, before
}

func TestStopWaitsUntilNothingIsLeft(t *testing.T) {
	r, before := newFullRig(t)
	expectStop := func() {
		t.Helper()
		pid := r.fwd.PID()
		r.fwd.Binary = binary
		if result := fromJSON[admin.StopResult](t, r.command("stop", "--json")); result.PID != pid {
			t.Errorf("stopped %+v, want process %d", result, pid)
		}
		expectGone(t, pid)
		r.expectHostState(before)
		expectExit(t, r.fwd.Process, 0)
	}
	r.upgrade()
	r.expectCommandFails("is not process 1", "stop", "--pid", "1")
	expectStop()
	r.expectCommandFails("nothing was stopped", "stop")

	r.start()
	r.kill()
	r.expectCommandFails("fwd cleanup", "stop")
	r.command("cleanup", "-c", r.fwd.ConfigFile)

	r.fwd.Binary = releasedBinary(t)
	r.start()
	r.upgrade() // so that the process which made the socket has gone
	expectStop()
}

// wrapper writes a script that starts a child in a session of its own, and then runs text.
// childPID waits until that child runs.
func (r *rig) wrapper(text string) (path string, childPID func() int) {
	path = r.instancePath("wrapper")
	r.check(os.WriteFile(path, []byte("#!/bin/sh\nsetsid sleep 200 &\necho $! >$0.child\n"+text), 0o700))
	return path, func() (pid int) {
		labtest.Eventually(r.t, func() error {
			text, _ := os.ReadFile(path + ".child")
			_, err := fmt.Sscanln(string(text), &pid)
			return err
		})
		child, err := os.FindProcess(pid)
		r.check(err)
		r.t.Cleanup(func() { _ = child.Kill() })
		return pid
	}
}

// beginHungUpgrade starts an upgrade to a wrapper that hangs until release is called.
func (r *rig) beginHungUpgrade() (child int, release func(), result <-chan error) {
	gate := r.instancePath("gate")
	r.check(syscall.Mkfifo(gate, 0o600))
	path, childPID := r.wrapper(fmt.Sprintf("cat %s\nexec %s \"$@\"", gate, binary))
	ended := make(chan error, 1)
	go func() {
		_, err := r.fwd.Command(r.t.Context(), "upgrade", "--binary", path)
		ended <- err
	}()
	return childPID(), func() { r.check(os.WriteFile(gate, nil, 0o600)) }, ended
}

func TestStopDuringASlowUpgradeEndsEverything(t *testing.T) {
	t.Parallel()
	for name, stop := range map[string]func(*rig){
		"SIGTERM": func(r *rig) { r.check(r.fwd.Stop()) },
		"Ctrl-C":  func(r *rig) { r.check(syscall.Kill(-r.fwd.PID(), syscall.SIGINT)); r.check(r.fwd.Wait()) },
		"command": func(r *rig) { expectText(r.t, r.command("stop"), fmt.Sprint("stopped process ", r.fwd.PID())) },
	} {
		t.Run(name, func(t *testing.T) {
			r, before := newFullRig(t)
			child, _, upgrade := r.beginHungUpgrade()
			stop(r)
			expectGone(t, child)
			r.expectHostState(before)
			expectFailure(t, <-upgrade, "was cancelled")
			r.start()
			r.identify(r.web())
		})
	}
}

func TestSignalsDuringASlowUpgradeReachTheSuccessor(t *testing.T) {
	t.Parallel()
	for signal, logged := range map[syscall.Signal]string{syscall.SIGHUP: "\treloaded\t", syscall.SIGUSR2: "\tupgraded\t"} {
		t.Run(unix.SignalName(signal), func(t *testing.T) {
			r, _ := newFullRig(t)
			flows := r.openTCPAndUDP()
			stopTraffic := r.repeat(r.open("tcp", r.echo()).Echo)
			_, release, upgrade := r.beginHungUpgrade()
			r.check(r.fwd.Signal(signal))
			release()
			r.check(<-upgrade)
			labtest.Eventually(t, func() error {
				if _, later, _ := strings.Cut(r.fwd.Output(), "\tforwarding\t"); strings.Count(later+"\treloaded\t", logged) < 2 {
					return fmt.Errorf("the successor has not logged %q", logged)
				}
				return nil
			})
			expectExit(t, r.fwd.Process, 0)
			r.fwd.Process = nil // which process is the test's child depends on who exits first
			stopTraffic()
			r.expectAlive(flows...)
			r.command("stop")
		})
	}
}

func TestAWrapperThatDoesNotExecHoldsNothing(t *testing.T) {
	r, _ := newFullRig(t)
	flows := r.openTCPAndUDP()
	path, _ := r.wrapper(binary + " \"$@\" 2>&1 | cat")
	r.expectCommandFails("without a pipe", "upgrade", "--binary", path)
	path, childPID := r.wrapper(binary + " \"$@\"\nsleep 200")
	output, err := r.fwd.Upgrade(t.Context(), "--binary", path, "--json")
	r.check(err)
	if result := fromJSON[admin.UpgradeResult](t, output); result.PID != r.fwd.PID() {
		t.Errorf("upgraded to process %d, but %d serves", result.PID, r.fwd.PID())
	}
	expectGone(t, childPID())
	awaitOutput(t, r.fwd, "a wrapper should exec")
	r.expectAlive(flows...)
	r.kill()
	r.start()
}

func TestAnHTTP3ClientOfALingeringProcessKeepsNoPort(t *testing.T) {
	t.Parallel()
	const file = `pools: {app: {backends: [127.0.0.1:9001]}}
services: {web: {listen: 127.0.0.1:8443, mode: http, http3: true, pool: app, tls: {certificates: %s}}}`
	for _, c := range []struct {
		released, crash bool
	}{{false, false}, {false, true}, {true, false}, {true, true}} {
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			n := newHTTPNode(t)
			serveHTTP(t, n.host, "127.0.0.1:9001", http.HandlerFunc(holdResponse))
			if c.released {
				n.Binary = releasedBinary(t)
			}
			n.start(file, n.ca.Issue("127.0.0.1").YAML())
			old := n.Process
			n.Binary = binary
			request := func() (end func()) {
				return openHeldRequest(t, newHTTP3Client(t, n.host, &tls.Config{RootCAs: n.ca.Roots}), "https://127.0.0.1:8443/")
			}
			request()
			n.command("upgrade", "--binary", binary)
			n.upgrade() // the process that ends it is not the one that took over from it

			if !c.crash {
				n.command("stop")
				expectGone(t, old.PID())
				expectExit(t, old, 0)
			} else {
				serving, err := process.Open(n.status().PID)
				n.check(err)
				n.check(serving.Signal(syscall.SIGKILL))
				<-serving.Done()
				if !c.released {
					expectExit(t, old, 1, "has died")
				}
			}
			n.check(n.Start(t.Context()))
			request()()
			expectGone(t, old.PID())
		})
	}
}

func TestAFullNotifySocketDelaysOnlyTheNotices(t *testing.T) {
	n := newHTTPNode(t)
	path := filepath.Join(n.dir(), "notify")
	notifications := listenNotifySocket(t, path)
	filler, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	n.check(err)
	defer unix.Close(filler)
	for err == nil {
		err = unix.Sendto(filler, []byte("WATCHDOG=1"), 0, &unix.SockaddrUnix{Name: path})
	}
	n.Wrapper = []string{"env", "NOTIFY_SOCKET=" + path, "WATCHDOG_USEC=1000"}
	n.start("pools: {app: {backends: [127.0.0.1:9001]}}\nservices: {web: {listen: 127.0.0.1:8080, mode: http, pool: app}}")
	n.command("reload")
	n.command("drain", "app", "127.0.0.1:9001")
	n.check(n.Signal(syscall.SIGTERM))
	awaitOutput(t, n.Process, "\tstopping")
	for _, notice := range []string{"MAINPID=.* READY=1", "RELOADING=1 .*", "READY=1", "STOPPING=1"} {
		notifications.expect(fmt.Sprint(n.PID(), ": ", notice))
	}
}
