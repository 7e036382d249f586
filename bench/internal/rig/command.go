package rig

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"time"

	"example.com/fwd/bench/internal/wire"
)

const (
	// confirmedFlows is how many flows of a large table fill sends twice.
	confirmedFlows = 250_000
	// baselineTime is how long the rate is taken before a command, and after it.
	baselineTime = 300 * time.Millisecond
	samplePeriod = 20 * time.Millisecond
)

// Cost is what a command did, and what it took from the balancer.
type Cost struct {
	Lines  int
	Length time.Duration
	// CPU is the command's own.
	CPU time.Duration
	// The growths are of resident memory, in bytes, at its peak. The command's
	// counts from its first output.
	DaemonGrowth, CommandGrowth int
	// RateRatio is the rate of forwarding meanwhile, over that just before and after.
	RateRatio float64
}

// Command runs fwd with arguments beside the closed loop. With a limit, it is
// interrupted after that long. The loop keeps to the flows that are confirmed
// already, since recording the others against a crash would be measured too.
func (f *Fwd) Command(ctx context.Context, timeout time.Duration, args ...string) (cost Cost, err error) {
	if err := f.programs.SetOrder(wire.Scattered(min(f.Flows, confirmedFlows))); err != nil {
		return cost, err
	}
	rate := func(run func() error) (float64, error) {
		before, began := f.programs.Correct(), time.Now()
		err := run()
		return float64(f.programs.Correct()-before) / time.Since(began).Seconds(), err
	}
	quiet := func() error { return sleep(ctx, baselineTime) }
	err = f.WithTraffic(ctx, func() error {
		before, err1 := rate(quiet)
		meanwhile, err2 := rate(func() error { return f.runCommand(ctx, &cost, timeout, args) })
		after, err3 := rate(quiet)
		if before+after == 0 {
			return errors.New("nothing was forwarded")
		}
		cost.RateRatio = 2 * meanwhile / (before + after)
		return errors.Join(err1, err2, err3)
	})
	return cost, errors.Join(err, f.programs.SetOrder(wire.Scattered(f.Flows)))
}

func (f *Fwd) runCommand(ctx context.Context, cost *Cost, timeout time.Duration, args []string) (err error) {
	var stderr strings.Builder
	w := &outputSampler{fwd: f, cost: cost, cmd: exec.CommandContext(ctx, f.Instance.Binary, append(args, "--socket", f.Instance.Socket)...)}
	w.cmd.Stdout, w.cmd.Stderr = w, &stderr
	w.daemonBase, err = f.Resident()
	if err != nil {
		return err
	}
	began := time.Now()
	if err := w.cmd.Start(); err != nil {
		return err
	}
	if timeout > 0 {
		defer time.AfterFunc(timeout, func() { _ = w.cmd.Process.Signal(os.Interrupt) }).Stop() // Wait says if it had ended
	}
	if err := w.cmd.Wait(); err != nil {
		return fmt.Errorf("fwd %s: %w: %s", strings.Join(args, " "), err, &stderr)
	}
	cost.Length, cost.CPU = time.Since(began), w.cmd.ProcessState.UserTime()+w.cmd.ProcessState.SystemTime()
	return w.sampleDaemon()
}

// outputSampler takes a command's output, and looks at the memory as that comes.
type outputSampler struct {
	fwd                     *Fwd
	cmd                     *exec.Cmd
	cost                    *Cost
	daemonBase, commandBase int
	sampled                 time.Time
}

func (w *outputSampler) Write(text []byte) (int, error) {
	w.cost.Lines += bytes.Count(text, []byte{'\n'})
	if time.Since(w.sampled) < samplePeriod {
		return len(text), nil
	}
	w.sampled = time.Now()
	// That fails once the command has ended.
	if peak, err := procBytes(fmt.Sprintf("/proc/%d/status", w.cmd.Process.Pid), "VmHWM"); err == nil {
		if w.commandBase == 0 {
			w.commandBase = peak
		}
		w.cost.CommandGrowth = peak - w.commandBase
	}
	return len(text), w.sampleDaemon()
}

func (w *outputSampler) sampleDaemon() error {
	resident, err := w.fwd.Resident()
	w.cost.DaemonGrowth = max(w.cost.DaemonGrowth, resident-w.daemonBase)
	return err
}
