package rig

import (
	"context"
	"errors"
	"time"

	"example.com/fwd/bench/internal/wire"
)

// quietTime without an arrival means that the queues are empty.
const quietTime = 20 * time.Millisecond

// Flood is one turn of an open loop.
type Flood struct {
	Offered, Forwarded uint64 // frames
	Length             time.Duration
}

// Flood sends frames of one size from the secondary CPU as fast as it can, without
// waiting for any to return. The closed loop cannot run afterwards.
func (r *Rig) Flood(ctx context.Context, size int, length time.Duration) (flood Flood, err error) {
	send := r.sendByXSK
	if r.Pktgen {
		send = r.sendByPktgen
	}
	err = r.onMeasuredCPU(func() (err error) {
		before := r.programs.Correct()
		if err := r.programs.SetSize(size); err != nil {
			return err
		}
		flood, err = send(ctx, size, length)
		if err != nil {
			return err
		}
		if err := r.awaitQuiet(ctx, before+flood.Offered); err != nil {
			return err
		}
		flood.Forwarded = r.programs.Correct() - before
		if flood.Forwarded == 0 {
			return errors.New("no frame came back")
		}
		return nil
	})
	return flood, err
}

// awaitQuiet waits until all frames have arrived, or no more come. Otherwise a
// worker that other work keeps from its CPU could deliver them during the next
// turn.
func (r *Rig) awaitQuiet(ctx context.Context, all uint64) error {
	const quietPeriods = 5
	for quiet := 0; quiet < quietPeriods && r.programs.Correct() < all; quiet++ {
		seen := r.programs.Correct()
		if err := sleep(ctx, quietTime); err != nil {
			return err
		}
		if r.programs.Correct() != seen {
			quiet = -1
		}
	}
	return nil
}

func (r *Rig) sendByXSK(ctx context.Context, size int, length time.Duration) (flood Flood, err error) {
	if r.sender == nil {
		r.sender, err = r.openSockets(r.far)
		if err != nil {
			return flood, err
		}
	}
	const burst = 64 // well within a veth's ring
	template, frame, order := wire.NewTemplate(r.Traffic, size), make([]byte, size), r.Order(r.Flows)
	err = OnCPU(r.CPUs.Secondary, func() error {
		began := time.Now()
		for ctx.Err() == nil && time.Since(began) < length {
			for range burst {
				template.Write(frame, order.Next())
				if queued := r.sender.SendCopy(0, frame); queued {
					flood.Offered++
				}
			}
			r.sender.Flush()
		}
		for ; r.sender.FrameCounts().Sending > 0; r.sender.Flush() {
			if time.Since(began) > length+10*lossTimeout {
				return errors.New("the sender's ring does not empty")
			}
		}
		flood.Length = time.Since(began)
		return ctx.Err()
	})
	return flood, err
}
