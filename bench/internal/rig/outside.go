package rig

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"time"

	"example.com/fwd/bench/internal/wire"
	"example.com/fwd/internal/lab"
)

// OutsideContract is what an outside contender is told, and what it must do.
const OutsideContract = `It is started for each case, in a network namespace whose routes and neighbours are set, with these variables:
  BENCH_INTERFACE, BENCH_MAC, BENCH_ADDRESS   its veth, by which frames come and go
  BENCH_VIP, BENCH_PORT, BENCH_PROTOCOL       the service: IPv4 or IPv6, tcp or udp
  BENCH_BACKENDS, BENCH_BACKEND_MACS          lists with spaces, in the VIP's family
  BENCH_GATEWAY_MAC                           a router to all backends
  BENCH_CPU                                   where frames arrive, and its threads belong
It attaches a native XDP program, prints the line "ready", and wraps each packet in IP for a backend, from any
source address. At SIGTERM it exits; any status but 0 fails the section.`

const (
	readyTimeout = time.Minute
	// timePerFlow is the warm-up for each flow. A balancer may limit how many it learns in a second.
	timePerFlow = 10 * time.Microsecond
)

// Outside is a balancer that is given as a command.
type Outside struct {
	Name    string
	Command []string
}

// NewOutside starts an outside contender on a rig, and shows it the flows.
func NewOutside(ctx context.Context, setup Setup, o Outside) (*Rig, error) {
	return (&Rig{Name: o.Name, Setup: setup, rewrite: wire.IPIP, foreign: true}).build(func(r *Rig) error {
		if r.Kind == wire.Cookies || r.Kind == wire.Denied {
			return fmt.Errorf("%w: it is only asked to forward", ErrUnavailable)
		}
		cmd := exec.Command(o.Command[0], o.Command[1:]...)
		cmd.Env = append(cmd.Environ(), r.outsideEnvironment()...)
		process, err := r.balancer.Start(cmd)
		if err != nil {
			return err
		}
		r.lab.OnClose(func() error {
			if err := process.Stop(); err != nil {
				return fmt.Errorf("%s: %w; its output: %q", o.Name, err, process.Output())
			}
			return nil
		})
		if err := errors.Join(awaitReady(ctx, process), r.programs.SetOrder(r.Order(r.Flows))); err != nil {
			return err
		}
		_, err = r.Run(ctx, warmSlice+time.Duration(r.Flows)*timePerFlow)
		return err
	})
}

func awaitReady(ctx context.Context, process *lab.Process) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() { <-process.Done(); cancel(errors.New("it ended before it was ready")) }()
	return lab.Await(ctx, readyTimeout, func() error {
		if !slices.Contains(strings.Split(process.Output(), "\n"), "ready") {
			return errors.New(`it has not printed "ready"`)
		}
		return nil
	})
}

func (r *Rig) outsideEnvironment() []string {
	var backends, macs []string
	for n := range wire.Backends {
		backends, macs = append(backends, r.Addr(wire.Backend(n)).String()), append(macs, wire.BackendMAC(n).String())
	}
	return []string{
		"BENCH_INTERFACE=" + device, "BENCH_MAC=" + wire.BalancerMAC.String(), "BENCH_ADDRESS=" + r.Addr(wire.Balancer).String(),
		"BENCH_VIP=" + r.Addr(wire.VIP).String(), fmt.Sprint("BENCH_PORT=", wire.ServicePort), "BENCH_PROTOCOL=" + r.Kind.Protocol(),
		"BENCH_BACKENDS=" + strings.Join(backends, " "), "BENCH_BACKEND_MACS=" + strings.Join(macs, " "),
		"BENCH_GATEWAY_MAC=" + wire.FarMAC.String(), fmt.Sprint("BENCH_CPU=", r.CPUs.Measured),
	}
}
