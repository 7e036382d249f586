package rig

import (
	"bytes"
	"cmp"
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
	// confirmedFlows is how many flows start confirmed when Setup.Unconfirmed is set.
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
	// These are the peak growth of resident memory, in bytes. CommandGrowth is
	// counted from the command's first output.
	DaemonGrowth, CommandGrowth int
	// RateRatio is the forwarding rate during the command, divided by the rate just
	// before and after it.
	RateRatio float64
}

// Command runs a fwd command while the closed loop runs. A timeout above zero
// interrupts the command after that long. The loop uses only flows that are
// already confirmed, because confirming the others would make fwd save them to
// disk, and that would be measured too.
func (f *Fwd) Command(ctx context.Context, timeout time.Duration, args ...string) (cost Cost, err error) {
	if err := f.programs.SetOrder(wire.Scattered(min(f.Flows, confirmedFlows))); err != nil {
		return cost, err
	}
	quiet := func() error { return sleep(ctx, baselineTime) }
	err = f.WithTraffic(ctx, func() error {
		before, err1 := f.rateDuring(quiet)
		meanwhile, err2 := f.rateDuring(func() error { return f.runCommand(ctx, &cost, timeout, args) })
		after, err3 := f.rateDuring(quiet)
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

// outputSampler counts a command's lines of output, and samples memory use as they arrive.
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
	// Reading the status fails once the command has ended.
	if peak, err := procBytes(fmt.Sprintf("/proc/%d/status", w.cmd.Process.Pid), "VmHWM"); err == nil {
		w.commandBase = cmp.Or(w.commandBase, peak)
		w.cost.CommandGrowth = peak - w.commandBase
	}
	return len(text), w.sampleDaemon()
}

func (w *outputSampler) sampleDaemon() error {
	resident, err := w.fwd.Resident()
	w.cost.DaemonGrowth = max(w.cost.DaemonGrowth, resident-w.daemonBase)
	return err
}
