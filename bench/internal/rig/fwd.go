package rig

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"time"

	"example.com/fwd/bench/internal/wire"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/site"
)

const (
	// DefaultCapacity is fwd's own default for max_flows.
	DefaultCapacity = 1_000_000
	// offloadTimeout is how long flows get to become busy enough for the cache.
	offloadTimeout = 10 * time.Second
	// With offload, the warm-up ends once warmBypassShare of the frames bypass the
	// workers, and a measurement fails if less than minBypassShare do.
	warmBypassShare, minBypassShare = 0.99, 0.5
)

// FwdOptions say how fwd runs.
type FwdOptions struct {
	Binary  string
	Mode    wire.Rewrite
	Offload bool
	// Capacity is max_flows; zero means CapacityFor the rig's flows.
	Capacity int
	// Wrapper is a command that execs `fwd run`.
	Wrapper []string
	// ServiceKeys are added to the service.
	ServiceKeys site.Keys
}

// Name is the contender's name.
func (o FwdOptions) Name() string {
	if o.Offload {
		return "fwd " + string(o.Mode) + " offload"
	}
	return "fwd " + string(o.Mode)
}

// CapacityFor returns max_flows for some flows: the default, or more if that is
// needed to leave a fifth of the table free.
func CapacityFor(flows int) int { return max(DefaultCapacity, flows+flows/4) }

// Config returns the configuration that fwd is measured with. The addresses of the
// backends and for SNAT pass through mapAddr.
func Config(mode wire.Rewrite, capacity int, mapAddr func(netip.Addr) netip.Addr) site.Config {
	port := uint16(wire.ServicePort)
	if mode.Translates() {
		port = wire.BackendPort
	}
	var backends, snat []string
	for n := range wire.Backends {
		backends = append(backends, netip.AddrPortFrom(mapAddr(wire.Backend(n)), port).String())
	}
	config := site.Config{
		Dataplane: site.Keys{"interfaces": device, "max_flows": capacity},
		Pools:     map[string]site.Keys{site.Pool: {"backends": backends}},
		Services: map[string]site.Keys{"bench": {
			"listen": netip.AddrPortFrom(wire.VIP, wire.ServicePort).String(), "protocol": "udp",
			"mode": string(mode), "pool": site.Pool, "idle_timeout": "1h",
		}},
	}
	if mode == wire.FullNAT {
		for n := range wire.SNATAddresses {
			snat = append(snat, mapAddr(wire.SNAT(n)).String())
		}
		config.Dataplane["snat"] = snat
	}
	return config
}

func sameAddr(addr netip.Addr) netip.Addr { return addr }

// Fwd is the rig of the real `fwd run`.
type Fwd struct {
	*Rig
	Instance *site.Fwd
	Config   site.Config
	// StartTime is how long it took to answer, which includes restoring a large table.
	StartTime time.Duration

	offload     bool
	afterWarmUp counters
}

// NewFwd starts fwd on a rig and fills its table.
func NewFwd(ctx context.Context, setup Setup, o FwdOptions) (*Fwd, error) {
	o.Capacity = cmp.Or(o.Capacity, CapacityFor(setup.Flows))
	f := &Fwd{Config: Config(o.Mode, o.Capacity, sameAddr), offload: o.Offload}
	f.Config.Dataplane["cpus"], f.Config.Dataplane["xdp_mode"] = setup.CPUs.Measured, "native"
	if o.Offload {
		f.Config.Dataplane["offload"] = true
	}
	maps.Copy(f.Config.Services["bench"], o.ServiceKeys)
	flows := cmp.Or(setup.Flows, o.Capacity)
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
		if err := f.balancer.Sysctl("net.ipv4.ip_forward=1"); err != nil {
			return err
		}
	}
	if flows >= minSavedFlows && !f.Pktgen {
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
	if flows < minSavedFlows {
		err = f.fill(ctx, flows)
	} else {
		err = f.programs.SetOrder(f.Order(flows))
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
	for deadline := time.Now().Add(offloadTimeout); f.offload && time.Now().Before(deadline); {
		before := f.afterWarmUp
		if _, err := f.Run(ctx, warmSlice); err != nil {
			return err
		}
		f.afterWarmUp, err = f.readCounters(ctx)
		if err != nil || f.afterWarmUp.bypassedSince(before) >= warmBypassShare {
			return err
		}
	}
	return nil
}

// awaitFlowFile waits until fwd has saved its flows for crash recovery, and then
// empties the file. Neither the saving nor the disk's write-back may happen during
// a timed turn.
func (f *Fwd) awaitFlowFile(ctx context.Context) error {
	if f.Flows < minSavedFlows {
		return nil
	}
	file := strings.TrimSuffix(f.Instance.Socket, ".sock") + ".flows" // it gets this name once it is complete
	return lab.Await(ctx, time.Minute, func() error { return os.Truncate(file, 0) })
}

// counters holds the reflector's count of correct frames, and fwd's own counters.
type counters struct {
	correct, received, opened uint64
	tracked                   int
	drops                     map[string]uint64
}

func (f *Fwd) readCounters(ctx context.Context) (counters, error) {
	status, err := f.Instance.Status(ctx)
	if err != nil {
		return counters{}, err
	}
	return counters{f.programs.Correct(), status.Workers[0].ReceivedFrames, status.Services[0].FlowsTotal, status.Flows.Tracked, status.Drops}, nil
}

func (t counters) bypassedSince(before counters) float64 {
	return max(1-float64(t.received-before.received)/float64(t.correct-before.correct), 0)
}

// Audit checks fwd's counters since the warm-up: flows were opened only in the
// NewFlows case, and frames bypassed the worker only with offload. It returns the
// share of frames that no worker saw.
func (f *Fwd) Audit(ctx context.Context) (bypassed float64, err error) {
	now, err := f.readCounters(ctx)
	if err != nil {
		return 0, err
	}
	correct, opened, bypassed := now.correct-f.afterWarmUp.correct, now.opened-f.afterWarmUp.opened, now.bypassedSince(f.afterWarmUp)
	switch {
	case f.Flows == NewFlows && opened < correct:
		err = fmt.Errorf("%d packets opened only %d flows", correct, opened)
	case f.Flows != NewFlows && opened > 0:
		err = fmt.Errorf("%d flows were opened in a table that should have held them all", opened)
	case f.offload && bypassed < minBypassShare:
		err = fmt.Errorf("only %.0f%% of the frames bypassed the worker; its log:\n%s", 100*bypassed, f.Instance.Output())
	case !f.offload && bypassed > 0:
		err = fmt.Errorf("%.2g%% of the frames came back without passing the worker", 100*bypassed)
	}
	if err != nil {
		return 0, fmt.Errorf("%s: %w", f.Name, err)
	}
	return bypassed, nil
}
