package rig

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"example.com/fwd/bench/internal/wire"
	"example.com/fwd/internal/lab"
)

const (
	// DeniedBurst fits a worker's ring. It is long, because the worker spins for a while after each.
	DeniedBurst = 2048
	// maxLag is how far fwd's worker, and its counters, may be behind.
	maxLag = 5 * time.Second
)

func (r *Rig) isDropping() bool { return r.Kind == wire.Denied && r.rewrite != wire.Swap }

func (r *Rig) prepareOffers() error {
	if !r.isDropping() {
		return nil
	}
	return r.far.WithLink(device, func(l netlink.Link) error { return r.programs.CopySeedsTo(l.Attrs().Index) })
}

// offer sends frames from the measured CPU whenever the worker sleeps, and returns how many a second,
// without the time that it took to make them. auditDrops says what became of them.
func (r *Rig) offer(ctx context.Context, length time.Duration) (rate float64, err error) {
	seed := make([]byte, r.seedPayload())
	sendBurst := func() (err error) {
		for sent := uint32(0); err == nil && sent < DeniedBurst; sent += r.programs.Copies.MaxEntries() {
			_, err = r.seeds.Write(seed)
		}
		return err
	}
	err = r.onMeasuredCPU(func() error {
		return OnCPU(r.CPUs.Measured, func() (err error) {
			before, copying, began := r.programs.Seeded(), r.programs.CopyingTime(), time.Now()
			for err == nil && time.Since(began) < length {
				// Nothing interrupts a burst, and then everything else comes first.
				err = errors.Join(schedule(unix.SCHED_FIFO, 1), sendBurst(), schedule(unix.SCHED_IDLE, 0), r.awaitWorkerAsleep(ctx))
			}
			rate = float64(r.programs.Seeded()-before) / (time.Since(began) - (r.programs.CopyingTime() - copying)).Seconds()
			return errors.Join(err, schedule(unix.SCHED_NORMAL, 0))
		})
	})
	return rate, err
}

// awaitWorkerAsleep keeps the worker's ring from overflowing. Even the lowest priority gets a turn now and then.
func (r *Rig) awaitWorkerAsleep(ctx context.Context) error {
	for deadline := time.Now().Add(maxLag); ctx.Err() == nil; {
		waitsIn, err := os.ReadFile(fmt.Sprintf("/proc/%d/wchan", r.worker))
		if err != nil || bytes.Contains(waitsIn, []byte("poll")) {
			return err
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("the worker does not return to poll; it is in %q", waitsIn)
		}
		_, _, _ = unix.Syscall(unix.SYS_SCHED_YIELD, 0, 0, 0) // cannot fail
	}
	return ctx.Err()
}

func schedule(policy, priority uint32) error {
	if err := unix.SchedSetAttr(0, &unix.SchedAttr{Policy: policy, Priority: priority}, 0); err != nil {
		return fmt.Errorf("%w: the sender cannot set its priority: %w", ErrUnavailable, err)
	}
	return nil
}

// auditDrops checks that fwd counted every offered frame as denied, and dropped nothing else.
func (f *Fwd) auditDrops(ctx context.Context) error {
	return lab.Await(ctx, maxLag, func() error {
		now, err := f.readCounters(ctx)
		if err == nil && !maps.Equal(now.drops, map[string]uint64{"denied_prefix": now.handled}) {
			err = fmt.Errorf("%s: %d denied frames were sent, and its drops are %v", f.Name, now.handled, now.drops)
		}
		return err
	})
}
