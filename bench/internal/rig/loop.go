package rig

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"example.com/fwd/bench/internal/wire"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/sys/concurrent"
	"example.com/fwd/internal/sys/sockopt"
)

const (
	// InFlight is how many frames go round. A veth's ring holds 256.
	InFlight = 192
	// seedBurst is the number of UDP GSO segments that every kernel allows in one send.
	seedBurst   = 64
	discardPort = 9

	// rampTime lets caches fill again after another contender's turn.
	rampTime = 5 * time.Millisecond
	// A frame that has not come back after lossTimeout is lost.
	lossTimeout = 500 * time.Millisecond
	warmSlice   = 250 * time.Millisecond
)

// openSeeds opens the socket that sends the loop's first frames. It sends them in
// GSO bursts, because once a frame is circulating, each further send has to wait
// for the CPU.
func (r *Rig) openSeeds() (err error) {
	r.seeds, err = r.balancer.Dial(context.Background(), "udp", netip.AddrPortFrom(wire.Far, discardPort).String())
	if err != nil {
		return err
	}
	r.lab.OnClose(r.seeds.Close)
	return sockopt.Set(r.seeds, unix.SOL_UDP, unix.UDP_SEGMENT, r.seedPayload())
}

func (r *Rig) seedPayload() int { return r.FrameSize() - wire.HeaderSize }

// Run lets frames circulate for a time, and returns how many per second came back
// correct. Each run starts with InFlight new frames, which replaces any lost.
// Frames that are to be dropped cannot circulate, and it offers them instead.
func (r *Rig) Run(ctx context.Context, length time.Duration) (rate float64, err error) {
	if r.isDropping() {
		return r.offer(ctx, length)
	}
	err = r.WithTraffic(ctx, func() error {
		if err := sleep(ctx, rampTime); err != nil {
			return err
		}
		rate, err = r.rateDuring(func() error { return sleep(ctx, length) })
		return err
	})
	return rate, err
}

// rateDuring returns how many frames a second came back correct while f ran.
func (r *Rig) rateDuring(f func() error) (float64, error) {
	before, began := r.programs.Correct(), time.Now()
	err := f()
	return float64(r.programs.Correct()-before) / time.Since(began).Seconds(), err
}

// Measure is Run with a result above zero, which a ratio can divide by. It runs
// again if other work kept the CPU for the whole time.
func (r *Rig) Measure(ctx context.Context, length time.Duration) (float64, error) {
	const attempts = 10
	for range attempts {
		if rate, err := r.Run(ctx, length); rate > 0 || err != nil {
			return rate, err
		}
	}
	return 0, fmt.Errorf("%s: nothing was forwarded in %d turns of %s; stop other work on CPU %d", r.Name, attempts, length, r.CPUs.Measured)
}

// WithTraffic keeps frames going round while f runs.
func (r *Rig) WithTraffic(ctx context.Context, f func() error) error {
	return r.onMeasuredCPU(func() error {
		correct, retired := r.programs.Correct(), r.programs.Retired()
		err := r.seed(ctx)
		if err == nil {
			err = f()
		}
		if err := errors.Join(err, r.programs.SetReflecting(false)); err != nil {
			return err
		}
		r.Lost += InFlight - awaitCount(ctx, r.programs.Retired, retired)
		if r.programs.Correct() == correct && r.programs.Err() == nil {
			return errors.New("no frame came back")
		}
		return ctx.Err()
	})
}

// onMeasuredCPU gives the contender the measured CPU while f runs. An idle fwd still
// sweeps its table, which must not cost the other contenders anything.
func (r *Rig) onMeasuredCPU(f func() error) error {
	err := r.moveWorker(r.CPUs.Measured)
	if err == nil {
		err = f()
	}
	if err := errors.Join(err, r.moveWorker(r.CPUs.Secondary), r.programs.Err()); err != nil {
		return fmt.Errorf("%s: %w", r.Name, err)
	}
	return nil
}

// MoveTo gives a quiet rig other CPUs.
func (r *Rig) MoveTo(cpus CPUs) error {
	r.CPUs = cpus
	return r.moveWorker(cpus.Secondary)
}

func (r *Rig) moveWorker(cpu int) error {
	if r.worker == 0 {
		return nil
	}
	return pin(r.worker, cpu)
}

// seed sends from the measured CPU, because a veth does its work on the CPU
// that gave it a frame.
func (r *Rig) seed(ctx context.Context) error {
	before := r.programs.Seeded()
	err := errors.Join(r.programs.SetReflecting(true), OnCPU(r.CPUs.Measured, func() error {
		burst := make([]byte, seedBurst*r.seedPayload())
		for range InFlight / seedBurst {
			if _, err := r.seeds.Write(burst); err != nil {
				return err
			}
		}
		return nil
	}))
	if err != nil {
		return err
	}
	if seeded := awaitCount(ctx, r.programs.Seeded, before); seeded != InFlight {
		return errors.Join(ctx.Err(), fmt.Errorf("%d of %d frames reached the reflector", seeded, InFlight))
	}
	return nil
}

// awaitCount gives a counter lossTimeout to grow by InFlight, and returns how much it did.
func awaitCount(ctx context.Context, counter func() uint64, from uint64) uint64 {
	_ = lab.Await(ctx, lossTimeout, func() error { // the count says how it ended
		if counter()-from < InFlight {
			return errors.New("frames are missing")
		}
		return nil
	})
	return min(counter()-from, InFlight)
}

// fill sends two packets of each flow, and then sets the reflector's order for measuring.
func (r *Rig) fill(ctx context.Context, flows int) error {
	// A flow's second packet confirms it, and makes fwd save it for crash recovery.
	return errors.Join(r.send(ctx, wire.Sequential(flows), 2*flows), r.programs.SetOrder(r.Order(flows)))
}

func (r *Rig) send(ctx context.Context, order wire.Order, packets int) error {
	err := r.programs.SetOrder(order)
	want := r.programs.Correct() + uint64(packets) + InFlight
	for length := rampTime; err == nil && r.programs.Correct() < want; length = min(2*length, warmSlice) {
		_, err = r.Run(ctx, length)
	}
	return err
}

func sleep(ctx context.Context, length time.Duration) error {
	concurrent.Sleep(ctx, length, nil)
	return context.Cause(ctx)
}

// WithTrafficAcrossUpgrade is WithTraffic for an f that replaces the worker's thread.
func (r *Rig) WithTrafficAcrossUpgrade(ctx context.Context, f func() error) error {
	return r.WithTraffic(ctx, func() error {
		r.worker = 0 // the next one stays on the measured CPU
		return f()
	})
}
