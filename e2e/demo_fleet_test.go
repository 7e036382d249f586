package e2e

import (
	"os"
	"os/exec"
	"strings"
	"testing"

	"example.com/fwd/internal/lab/labtest"
)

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
