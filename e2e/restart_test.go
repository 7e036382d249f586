package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// swapBackend takes the first backend out of the pool and puts a new one in.
func (r *rig) swapBackend() {
	_, err := r.AddBackend()
	r.check(err)
	r.pool()["backends"] = site.Addresses(r.Backends[1:], r.family)
}

func TestConnectionsSurviveSIGKILL(t *testing.T) {
	each(t, site.AllModes, site.Options{}, func(t *testing.T, r *rig) {
		r.useRoundRobin()
		r.start()
		flows, download := r.openTCPAndUDP(), r.startDownload()
		r.expectAlive(flows...)
		r.awaitSavedFlows(len(flows) + 1)
		r.kill()

		// While fwd is dead, a reset from its host would end these two.
		late := make(chan error)
		go func() { late <- flows[0].Echo() }()
		go func() { late <- download.Advance(10 * megabyte) }()
		if flow, err := r.shortTimeoutClient().Open(t.Context(), "tcp", r.echo()); err == nil || !os.IsTimeout(err) {
			t.Errorf("connecting to a dead fwd gave %v, %v; want silence", flow, err)
		}

		r.swapBackend()
		r.start()
		r.check(<-late)
		r.check(<-late)
		r.expectAlive(flows...)
		r.check(download.Finish())
		if spread := r.countByBackend(9); spread[r.Backends[0].Name] != 0 || len(spread) != 3 {
			t.Errorf("new connections went to %v, want the new set", spread)
		}
	})
}

func TestCleanStopSavesFlows(t *testing.T) {
	eachMode(t, func(t *testing.T, r *rig) {
		r.useRoundRobin()
		r.start()
		flows := r.openTCPAndUDP()
		r.expectAlive(flows...)
		r.check(r.fwd.Stop())
		for path, want := range map[string]os.FileMode{"state": 0o700, "state/flows": 0o600, "state/catalog.json": 0o600} {
			if info, err := os.Stat(r.instancePath(path)); err != nil || info.Mode().Perm() != want {
				t.Errorf("%s: %v, %v; want mode %o", path, info, err, want)
			}
		}
		r.swapBackend()
		r.start()
		r.expectAlive(flows...)
		awaitOutput(t, r.fwd, "restored flows")

		// What was restored is safe from a crash in its turn.
		r.awaitSavedFlows(len(flows))
		r.kill()
		r.start()
		r.expectAlive(flows...)
	})
}

func TestCorruptFlowFileIsMovedAside(t *testing.T) {
	r := newRig(t, site.Options{Mode: site.FullNAT}, site.IPv4)
	r.start()
	for want, corrupt := range map[string]func(flows []byte) []byte{
		"truncated":         func(flows []byte) []byte { return flows[:len(flows)-1] },
		"not a file of fwd": func([]byte) []byte { return []byte(strings.Repeat("something else ", 99)) },
		"a newer fwd":       func(flows []byte) []byte { flows[11]++; return flows },
	} {
		r.open("tcp", r.echo())
		r.check(r.fwd.Stop())
		flows, err := os.ReadFile(r.instancePath("state/flows"))
		r.check(err)
		r.check(os.WriteFile(r.instancePath("state/flows"), corrupt(flows), 0o600))
		r.start()
		awaitOutput(t, r.fwd, "warn", want, "flows.unusable")
		r.check(os.Remove(r.instancePath("state/flows.unusable")))
		r.identify(r.web())
	}
}

func TestCleanupRemovesWhatACrashLeft(t *testing.T) {
	r := newRig(t, site.Options{Mode: site.FullNAT, TwoArmed: true}, site.IPv6)
	host := func() string {
		return r.runListing(r.Balancer.Host, "ip", "-brief", "address") + fmt.Sprint(strings.Contains(r.run(r.Balancer.Host, "ip", "link"), "xdp"))
	}
	before := host()
	r.start()
	r.open("tcp", r.echo())
	r.awaitSavedFlows(1)
	if _, err := r.fwd.Command(t.Context(), "cleanup", "-c", r.fwd.ConfigFile); exitCode(t, err) != 1 {
		t.Fatalf("cleanup beside a running fwd gave %v", err)
	}
	r.identify(r.web())
	r.kill()

	output := r.command("cleanup", "-c", r.fwd.ConfigFile)
	expectText(t, output, "XDP program on "+site.FirstLink, "XDP program on "+site.SecondLink, r.VIP[r.family].String(), "recorded flows")
	if after := host(); after != before {
		t.Errorf("the host went from\n%s\nto\n%s", before, after)
	}
	if left, _ := filepath.Glob(r.instancePath("fwd.*[^l]")); len(left) > 0 {
		t.Errorf("files are left: %v", left)
	}
	expectText(t, r.command("cleanup", "-c", r.fwd.ConfigFile), "nothing")
}

func TestSecondInstanceOnTheStateDirIsRefused(t *testing.T) {
	r := newRig(t, site.Options{Mode: site.DSR}, site.IPv4)
	r.start()
	text, err := os.ReadFile(r.fwd.ConfigFile)
	r.check(err)
	second := r.instancePath("second.yaml")
	r.check(os.WriteFile(second, []byte(strings.Replace(string(text), "fwd.sock", "second.sock", 1)), 0o600))
	_, err = r.fwd.Command(t.Context(), "run", "-c", second)
	expectFailure(t, err, "state_dir", "in use by a running fwd")
	r.identify(r.web())
}

func TestFullDiskDoesNotStopForwarding(t *testing.T) {
	r := newRig(t, site.Options{Mode: site.FullNAT}, site.IPv4)
	// The small file system exists only in fwd's own mount namespace, and the
	// socket is reached through its /proc.
	r.check(os.Mkdir(r.instancePath("disk"), 0o700))
	disk := r.instancePath("disk")
	r.fwd.Socket = filepath.Join(disk, "fwd.sock")
	r.fwd.Wrapper = []string{"unshare", "--mount", "sh", "-c", `mount -t tmpfs -o size=64k none "$0" && { cat /dev/zero >"$0/filler"; exec "$@"; }`, disk}
	r.check(r.fwd.WriteConfig(r.config))
	r.check(r.fwd.Launch())
	inside := fmt.Sprintf("/proc/%d/root%s", r.fwd.PID(), disk)
	r.fwd.Socket = filepath.Join(inside, "fwd.sock")
	awaitOutput(t, r.fwd, "cannot record the flows", unix.ENOSPC.Error())

	flows := r.openMany("tcp", 3)
	r.transfer(r.web(), megabyte)
	r.awaitVerdict(admin.Degraded, "flows_unrecorded")
	expectText(t, r.command("ready"), "degraded")
	expectText(t, r.command("status", "--all"), "a crash would reset connections", "make room")
	r.check(os.Remove(filepath.Join(inside, "filler")))
	r.awaitSavedFlows(len(flows))
	r.awaitStatus("the flows recorded", func(s admin.Status) bool { return !hasReason(s.Node, "flows_unrecorded") })

	t.Log("it fills up while flows come")
	_ = os.WriteFile(filepath.Join(inside, "filler"), make([]byte, megabyte), 0o600) // it cannot fit
	flows = append(flows, r.openMany("tcp", 100)...)
	r.awaitVerdict(admin.Degraded, "flows_unrecorded")
	r.check(os.Remove(filepath.Join(inside, "filler")))
	r.awaitSavedFlows(len(flows))
	r.awaitStatus("the flows recorded", func(s admin.Status) bool { return !hasReason(s.Node, "flows_unrecorded") })
	r.awaitStatus("traffic", func(s admin.Status) bool { return s.Flows.Tracked >= len(flows) })
	// On a nearly full disk, a pass may succeed between two that fail.
	labtest.Eventually(t, func() error {
		log := r.fwd.Output()
		if warnings, recoveries := strings.Count(log, "cannot record"), strings.Count(log, "recorded again"); warnings < 2 || warnings != recoveries {
			return fmt.Errorf("the warning came %d times for %d recoveries, want once each time", warnings, recoveries)
		}
		return nil
	})
}
