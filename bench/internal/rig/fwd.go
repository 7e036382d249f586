package rig

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"strings"
	"time"

	"example.com/fwd/bench/internal/wire"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/site"
)

// The warm-up ends once settledShare of the frames bypass the workers, or after settleTimeout.
const settledShare, settleTimeout = 0.99, 10 * time.Second

// FwdOptions say how fwd runs.
type FwdOptions struct {
	Binary  string
	Mode    wire.Rewrite
	Variant Variant
	// Capacity is max_flows; zero means CapacityFor the rig's flows.
	Capacity int
	// Wrapper is a command that execs `fwd run`.
	Wrapper []string
	// ServiceKeys are added to the service.
	ServiceKeys site.Keys
}

// Name is the contender's name.
func (o FwdOptions) Name() string {
	return strings.TrimSpace(fmt.Sprint("fwd ", o.Mode, " ", o.Variant))
}

// Fwd is the rig of the real `fwd run`.
type Fwd struct {
	*Rig
	Instance *site.Fwd
	Config   site.Config
	Mode     wire.Rewrite
	Variant  Variant
	// StartTime is how long it took to answer, which includes restoring a large table.
	StartTime time.Duration

	afterWarmUp counters
	settled     bool
}

// NewFwd starts fwd on a rig and fills its table.
func NewFwd(ctx context.Context, setup Setup, o FwdOptions) (*Fwd, error) {
	o.Capacity = cmp.Or(o.Capacity, CapacityFor(setup.Flows))
	f := &Fwd{Config: Config(o.Mode, setup.Traffic, o.Capacity, setup.Addr), Mode: o.Mode, Variant: o.Variant}
	f.Config.Dataplane["cpus"], f.Config.Dataplane["xdp_mode"] = setup.CPUs.Measured, "native"
	o.Variant.Apply(f.Config)
	maps.Copy(f.Config.Services["bench"], o.ServiceKeys)
	flows := cmp.Or(setup.Flows, o.Capacity) // that the table starts with
	if !o.Variant.tracks(setup.Kind) || setup.Kind == wire.ShortFlows {
		flows = 0
	}
	_, err := build(o.Name(), setup, o.Mode, func(r *Rig) error {
		f.Rig = r
		err := f.start(ctx, o, flows)
		if err != nil || setup.Pktgen {
			return err
		}
		return f.warm(ctx, flows)
	})
	if err != nil {
		return nil, err
	}
	return f, nil
}

func (f *Fwd) start(ctx context.Context, o FwdOptions, flows int) (err error) {
	if f.Kind == wire.Established && f.Flows == NewFlows {
		return fmt.Errorf("%w: a new flow is not established", ErrUnavailable)
	}
	if err := CheckMemory(o.Mode, o.Capacity); err != nil {
		return err
	}
	f.Instance, err = site.NewFwd(f.lab, f.balancer, o.Binary)
	if err != nil {
		return err
	}
	f.Instance.Wrapper = o.Wrapper
	if err := f.Instance.WriteConfig(f.Config); err != nil {
		return err
	}
	var refused *exec.ExitError
	if _, err := f.Instance.Command(ctx, "check", "-c", f.Instance.ConfigFile); errors.As(err, &refused) && ctx.Err() == nil {
		reason := err.Error()
		_, reason, _ = strings.Cut(reason[strings.LastIndex(reason, f.Instance.ConfigFile)+1:], ": ")
		return fmt.Errorf("%w: fwd check says: %s", ErrUnavailable, reason)
	}
	if o.Mode == wire.NAT {
		if err := f.balancer.EnableForwarding(); err != nil {
			return err
		}
	}
	if f.restores(flows) {
		if err := f.saveFlows(ctx, o.Mode, flows); err != nil {
			return err
		}
	}
	began := time.Now()
	if err := f.Instance.Start(ctx); err != nil {
		return err
	}
	f.StartTime = time.Since(began)
	status, err := f.Instance.Status(ctx)
	if err == nil {
		f.worker = status.Workers[0].ThreadID
	}
	return err
}

func (f *Fwd) warm(ctx context.Context, flows int) (err error) {
	if flows > 0 && !f.restores(flows) {
		err = f.fill(ctx, flows)
	} else {
		err = f.programs.SetOrder(f.Order(cmp.Or(f.Flows, flows)))
	}
	if err != nil {
		return err
	}
	f.afterWarmUp, err = f.readCounters(ctx)
	if err != nil {
		return err
	}
	if f.afterWarmUp.tracked != flows {
		return fmt.Errorf("the table holds %d flows of the %d that it was given; drops: %v", f.afterWarmUp.tracked, flows, f.afterWarmUp.drops)
	}
	if err := f.awaitFlowFile(ctx); err != nil {
		return err
	}
	return f.settle(ctx)
}

// Refresh brings back the flows that left the cache while other rigs were built.
func (f *Fwd) Refresh(ctx context.Context) error {
	if !f.settled {
		return nil
	}
	return f.settle(ctx)
}

// settle sends traffic until the XDP program has taken over what it will.
func (f *Fwd) settle(ctx context.Context) (err error) {
	// Flows that end within a few packets stay with the workers, however long one waits.
	staysWithWorkers := f.Variant == Default && f.Flows == NewFlows && (f.Kind == wire.Datagrams || f.Kind == wire.ShortFlows)
	for deadline := time.Now().Add(settleTimeout); f.Variant != Workers && time.Now().Before(deadline); {
		before := f.afterWarmUp
		if _, err := f.Run(ctx, warmSlice); err != nil {
			return err
		}
		f.afterWarmUp, err = f.readCounters(ctx)
		f.settled = f.afterWarmUp.bypassedSince(before) >= settledShare
		if err != nil || f.settled || staysWithWorkers {
			return err
		}
	}
	return nil
}

// awaitFlowFile waits until fwd has saved its flows for crash recovery, and then
// empties the file. Neither the saving nor the disk's write-back may happen during
// a timed turn.
func (f *Fwd) awaitFlowFile(ctx context.Context) error {
	if f.Flows < minSavedFlows || !f.Variant.tracks(f.Kind) {
		return nil
	}
	file := strings.TrimSuffix(f.Instance.Socket, ".sock") + ".flows" // it gets this name once it is complete
	return lab.Await(ctx, time.Minute, func() error { return os.Truncate(file, 0) })
}
