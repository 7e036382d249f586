package e2e

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// exitCode reads the error of a finished command. Death by a signal is -1.
func exitCode(t *testing.T, err error) int {
	t.Helper()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		return exit.ExitCode()
	}
	labtest.Check(t, err)
	return 0
}

// awaitExit waits for a process to end by itself and returns its exit code.
func awaitExit(t *testing.T, p *lab.Process) int {
	t.Helper()
	select {
	case <-p.Done():
	case <-time.After(stallTimeout):
		t.Fatalf("the process is still running:\n%s", p.Output())
	}
	return exitCode(t, p.Wait())
}

// expectExit waits for a process to end with a code, having printed all the parts.
func expectExit(t *testing.T, p *lab.Process, code int, parts ...string) {
	t.Helper()
	if got := awaitExit(t, p); got != code {
		t.Fatalf("the process exited %d, want %d:\n%s", got, code, p.Output())
	}
	expectText(t, p.Output(), parts...)
}

// awaitOutput waits until a process, or its successor, has printed all the parts. fwd logs through
// a queue, so a line may come after what it reports.
func awaitOutput(t *testing.T, p interface{ Output() string }, parts ...string) {
	t.Helper()
	labtest.Check(t, lab.Await(t.Context(), stallTimeout, func() error {
		output := p.Output()
		for _, part := range parts {
			if !strings.Contains(output, part) {
				return fmt.Errorf("no %q in:\n%s", part, output)
			}
		}
		return nil
	}))
}

func expectText(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("no %q in:\n%s", part, text)
		}
	}
}

// expectStartFails runs fwd, which must exit 1, and returns what it printed.
func expectStartFails(t *testing.T, fwd *site.Fwd, config site.Config) string {
	t.Helper()
	labtest.Check(t, fwd.WriteConfig(config))
	labtest.Check(t, fwd.Launch())
	expectExit(t, fwd.Process, 1)
	output := fwd.Output()
	fwd.Process = nil // so that finish does not report its exit as a crash
	return output
}

func (r *rig) expectStartFails() string {
	r.t.Helper()
	return expectStartFails(r.t, r.fwd, r.config)
}

func expectOneLine(t *testing.T, text string, parts ...string) {
	t.Helper()
	if strings.Count(text, "\n") != 1 {
		t.Errorf("want one line, got:\n%s", text)
	}
	expectText(t, text, parts...)
}

// expectFailure expects a command to have exited 1 with all the parts in its error.
func expectFailure(t *testing.T, err error, parts ...string) {
	t.Helper()
	if code := exitCode(t, err); code != 1 {
		t.Fatalf("exit %d (%v), want 1 with %q", code, err, parts)
	}
	expectText(t, err.Error(), parts...)
}

// expectReloadFails reloads r.config, which must exit 1 with all the parts.
func (r *rig) expectReloadFails(parts ...string) {
	r.t.Helper()
	expectFailure(r.t, r.fwd.Reload(r.t.Context(), r.config), parts...)
}

func (r *rig) openDescriptors() int {
	r.t.Helper()
	entries, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", r.fwd.PID()))
	r.check(err)
	return len(entries)
}

// awaitDescriptors waits until no more are open than were before.
func (r *rig) awaitDescriptors(before int) {
	r.t.Helper()
	labtest.Eventually(r.t, func() error {
		if now := r.openDescriptors(); now > before {
			return fmt.Errorf("%d descriptors are open, and %d were before", now, before)
		}
		return nil
	})
}

// cpuTime is what fwd has used so far, in the kernel and out of it.
func (r *rig) cpuTime() (used time.Duration) {
	r.t.Helper()
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", r.fwd.PID()))
	r.check(err)
	const utime, stime, tick = 11, 12, 10 * time.Millisecond // fields after the name; see proc_pid_stat(5)
	fields := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:]))
	for _, field := range fields[utime : stime+1] {
		ticks, err := strconv.Atoi(field)
		r.check(err)
		used += time.Duration(ticks) * tick
	}
	return used
}

// command runs a command that must succeed, and returns what it printed.
func (r *rig) command(args ...string) string {
	r.t.Helper()
	output, err := r.fwd.Command(r.t.Context(), args...)
	if err != nil {
		r.t.Fatalf("%v\n%s", err, output)
	}
	return output
}

func (r *rig) expectCommandFails(want string, args ...string) {
	r.t.Helper()
	_, err := r.fwd.Command(r.t.Context(), args...)
	expectFailure(r.t, err, want)
}

func fromJSON[T any](t *testing.T, text string) (value T) {
	t.Helper()
	labtest.Check(t, json.Unmarshal([]byte(text), &value))
	return value
}

type cliResult struct {
	code           int
	stdout, stderr string
}

// runCLI runs fwd outside any lab, in a folder that holds only fwd.yaml.
func runCLI(t *testing.T, file string, args ...string) cliResult {
	t.Helper()
	dir := t.TempDir()
	labtest.Check(t, os.WriteFile(filepath.Join(dir, "fwd.yaml"), []byte(file), 0o600))
	var stdout, stderr strings.Builder
	cmd := exec.CommandContext(t.Context(), binary, args...)
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr = dir, []string{"FWD_SOCKET=absent.sock"}, &stdout, &stderr
	return cliResult{exitCode(t, cmd.Run()), stdout.String(), stderr.String()}
}

func (r *rig) allowedCPUs(thread int) (cpus []int) {
	r.t.Helper()
	var set unix.CPUSet
	r.check(unix.SchedGetaffinity(thread, &set))
	for cpu := 0; len(cpus) < set.Count(); cpu++ {
		if set.IsSet(cpu) {
			cpus = append(cpus, cpu)
		}
	}
	return cpus
}

func logOnFailure(t *testing.T, name string, p *lab.Process) {
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("%s:\n%s", name, p.Output())
		}
	})
}
