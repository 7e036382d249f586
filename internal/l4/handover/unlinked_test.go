package handover

import (
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/lab/formattest"
	"example.com/fwd/internal/sys/process"
)

func TestOnlyTheNotedProcessIsEnded(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*unlinkedNote)
		want   string
	}{
		"the same":         {func(*unlinkedNote) {}, "signal: terminated"},
		"reused PID":       {func(n *unlinkedNote) { n.Process.Started-- }, "signal: killed"},
		"another boot":     {func(n *unlinkedNote) { n.Process.Boot = "earlier" }, "signal: killed"},
		"copied state_dir": {func(n *unlinkedNote) { n.Socket = "/run/other.sock" }, "signal: killed"},
	} {
		child := exec.Command("sleep", "100")
		if err := child.Start(); err != nil {
			t.Fatal(err)
		}
		note := formattest.JSON[unlinkedNote](t, "testdata/v1/lingering.json")
		cfg := &config.Config{StateDir: t.TempDir()}
		cfg.Admin.Socket = note.Socket
		note.Process, _ = process.Identify(child.Process.Pid)
		c.change(&note)
		data, err := json.Marshal(note)
		if err = errors.Join(err, os.WriteFile(filepath.Join(cfg.StateDir, unlinkedFile), data, 0o600)); err != nil {
			t.Error(err)
		}
		o := new(Ownership)
		_ = o.SetFixedSettings("", cfg) // it fails only in an upgrade
		o.EndUnlinked(time.Minute)
		_ = child.Process.Kill()
		if err := child.Wait(); err == nil || err.Error() != c.want {
			t.Errorf("%s: the process ended with %v, want %s", name, err, c.want)
		}
	}
}
