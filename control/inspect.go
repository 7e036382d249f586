package control

import (
	"context"
	"errors"

	"example.com/fwd/dataplane"
	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/inspect"
)

var errNoDataplane = errors.New("this fwd forwards no packets itself: all its services have mode http")

// Flows and Trace run on their request's goroutine, so that however slow their
// reader is, it holds up nothing else.

func (c commands) Stopped() <-chan struct{} { return c.stopped }

func (c commands) Flows(ctx context.Context, filter admin.FlowFilter, kill bool, send func(admin.Batch[admin.Flow]) error) error {
	if c.engine == nil {
		return errNoDataplane
	}
	listing := inspect.Listing{
		Table: c.engine, Filter: filter, Kill: kill, Plan: c.plan.Load,
		Settle: func() error { return c.do(func() error { return nil }) },
	}
	return listing.Run(ctx, send)
}

func (c commands) Explain(q admin.Question) (e admin.Explanation, err error) {
	if c.engine == nil {
		return e, errNoDataplane
	}
	err = c.do(func() (err error) { // no snapshot is published meanwhile
		var found dataplane.Explanation
		if found, err = c.engine.Explain(inspect.Key(q)); err == nil {
			e = inspect.Explain(q, &found, c.plan.Load().Names(), c.cfg)
		}
		return err
	})
	return e, err
}

func (c commands) Trace(ctx context.Context, request admin.TraceRequest, send func(admin.Batch[admin.Passage]) error) error {
	if c.engine == nil {
		return errNoDataplane
	}
	options, err := inspect.TraceOptions(request)
	if err != nil {
		return err
	}
	tap, stop, err := c.engine.Trace(options)
	if err != nil {
		return err
	}
	defer stop()
	if err := c.do(func() error { c.engine.ReviewCache(); return nil }); err != nil {
		return err
	}
	return inspect.Relay(ctx, tap, c.plan.Load().Snapshot.Routes, c.engine.Time, send)
}
