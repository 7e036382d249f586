//go:build dist

package e2e

import (
	"bytes"
	"context"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

var imageArchive = flag.String("image", "", "the container image that make dist has built")

// containerRig is a site whose fwd runs under Podman. Podman runs on the balancer, so that is
// the host whose network the container gets. All that it stores is in the test's folder.
type containerRig struct {
	*rig
	dir string
}

func newContainerRig(t *testing.T) containerRig {
	c := containerRig{rig: newRig(t, site.Options{Mode: site.FullNAT, Offload: true}, site.IPv4)}
	c.dir, c.fwd.Socket = c.instancePath(""), config.DefaultSocket
	c.check(os.Mkdir(filepath.Join(c.dir, "etc"), 0o755))
	c.check(os.WriteFile(filepath.Join(c.dir, "containers.conf"), []byte(podmanSettings), 0o644))
	t.Cleanup(func() {
		if t.Failed() {
			log, _ := c.tryPodman("logs", "fwd")
			t.Logf("fwd's log:\n%s", log)
		}
		if output, err := c.tryPodman("rm", "--force", "--time=0", "--all"); err != nil {
			t.Errorf("remove the container: %v: %s", err, output)
		}
	})
	return c
}

// podmanSettings keep Podman out of the machine's journal and shared locks. Its default limits are
// higher than some machines allow. The runtime is runc, since crun refuses a host with both versions of cgroups.
const podmanSettings = `
[containers]
default_ulimits = ["nofile=4096:4096", "nproc=4096:4096"]
log_driver = "k8s-file"
[engine]
cgroup_manager = "cgroupfs"
events_logger = "none"
lock_type = "file"
runtime = "runc"
`

func (c containerRig) tryPodman(args ...string) (string, error) {
	own := []string{"--root", c.dir + "/root", "--runroot", c.dir + "/run", "--tmpdir", c.dir + "/tmp", "--network-config-dir", c.dir + "/net", "--storage-driver=vfs"}
	ctx, cancel := context.WithTimeout(context.Background(), labtest.Timeout) // the cleanup outlasts the test's context
	defer cancel()
	cmd := exec.CommandContext(ctx, "podman", slices.Concat(own, args)...)
	cmd.Env = append(os.Environ(), "CONTAINERS_CONF="+filepath.Join(c.dir, "containers.conf"))
	return c.Balancer.Run(cmd)
}

func (c containerRig) podman(args ...string) string {
	c.t.Helper()
	output, err := c.tryPodman(args...)
	if err != nil {
		c.t.Fatalf("podman %s: %v\n%s", strings.Join(args, " "), err, output)
	}
	return output
}

func (c containerRig) writeConfig() {
	c.t.Helper()
	text, err := c.fwd.Render(c.config)
	c.check(err)
	file := filepath.Join(c.dir, "etc", "fwd.yaml")
	c.check(os.WriteFile(file+".next", bytes.Replace(text, []byte(c.fwd.StateDir()), []byte(config.DefaultStateDir), 1), 0o640))
	c.check(os.Rename(file+".next", file))
}

// runAsTheManualSays takes its flags from docs/install.md.
func (c containerRig) runAsTheManualSays(image string) {
	c.t.Helper()
	page, err := os.ReadFile("../docs/install.md")
	c.check(err)
	flags := regexp.MustCompile(`(?s)sudo podman run (.*?)localhost/fwd:VERSION`).FindSubmatch(page)[1]
	words := strings.Fields(strings.NewReplacer(`\`, "", " /etc/fwd:", " "+c.dir+"/etc:").Replace(string(flags)))
	// A relative parent keeps the container within the test's own cgroup. A restart would hide a crash.
	c.podman(slices.Concat([]string{"run", "--pull=never", "--cgroups=no-conmon", "--cgroup-parent=."}, words, []string{"--restart=no", image})...)
	c.awaitReady()
}

func (c containerRig) awaitReady() {
	c.t.Helper()
	labtest.Eventually(c.t, func() error {
		_, err := c.tryPodman("exec", "fwd", "fwd", "ready")
		return err
	})
}

func TestImageForwardsUnderPodman(t *testing.T) {
	c := newContainerRig(t)
	before := c.hostState()
	image := regexp.MustCompile(`localhost/fwd:\S+`).FindString(c.podman("load", "--input", *imageArchive))
	c.useRoundRobin()
	c.writeConfig()
	c.runAsTheManualSays(image)
	flows := append(c.openMany("tcp", 3), c.open("udp", c.echo()))
	c.check(c.requestOnce())

	t.Log("commands")
	c.swapBackend()
	c.writeConfig()
	c.podman("exec", "fwd", "fwd", "reload")
	c.podman("exec", "fwd", "fwd", "doctor", "-c", "/etc/fwd/fwd.yaml")
	output, err := c.tryPodman("exec", "fwd", "fwd", "upgrade")
	if err == nil || !strings.Contains(output, "process 1") {
		t.Errorf("an upgrade gave %v: %s", err, output)
	}
	if status := fromJSON[admin.Status](t, c.podman("exec", "fwd", "fwd", "status", "--json")); status.PID != 1 || status.Config.Reloads != 1 {
		t.Errorf("process %d has %+v", status.PID, status.Config)
	}
	c.expectAlive(flows...)

	t.Log("a new container")
	c.podman("stop", "fwd")
	c.expectHostState(before)
	c.podman("rm", "fwd")
	c.runAsTheManualSays(image)
	c.expectAlive(flows...)

	t.Log("a crash")
	volume := strings.TrimSpace(c.podman("volume", "inspect", "--format={{.Mountpoint}}", "fwd-run"))
	c.fwd.Socket = filepath.Join(volume, filepath.Base(config.DefaultSocket))
	c.awaitSavedFlows(len(flows))
	c.podman("stop", "--time=0", "fwd")
	c.podman("start", "fwd")
	c.awaitReady()
	c.expectAlive(flows...)
}
