package l4

import (
	"context"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/l4/inspect"
	"example.com/fwd/internal/worker/trace"
)

// Inspector is the tier's part of admin.Inspector. Flows and Trace run on the caller's goroutine,
// so a slow reader blocks nothing else.
type Inspector interface {
	Flows(ctx context.Context, filter admin.FlowFilter, kill bool, send func(admin.Batch[admin.Flow]) error) error
	Explain(admin.ExplainRequest) (admin.Explanation, error)
	Trace(ctx context.Context, request admin.TraceRequest, send func(admin.Batch[admin.TraceEntry]) error) error
}

func (t *tier) Flows(ctx context.Context, filter admin.FlowFilter, kill bool, send func(admin.Batch[admin.Flow]) error) error {
	listing := inspect.Listing{
		Table: t.engine.Flows(), Filter: filter, Kill: kill, Plan: t.plan.Load,
		AwaitPlan: func() error { return t.Do(func() error { return nil }) },
	}
	return listing.Run(ctx, send)
}

func (t *tier) Explain(q admin.ExplainRequest) (e admin.Explanation, err error) {
	err = t.Do(func() error { // on the control goroutine, so the snapshot cannot change meanwhile
		found, err := t.engine.Explain(inspect.Key(q))
		if err == nil {
			e = inspect.Explain(q, &found, t.plan.Load(), t.cfg)
		}
		return err
	})
	return e, err
}

func (t *tier) Trace(ctx context.Context, request admin.TraceRequest, send func(admin.Batch[admin.TraceEntry]) error) error {
	options, err := inspect.TraceOptions(request)
	if err != nil {
		return err
	}
	// Close unmaps the XDP program's tables, to which a trace's start and stop write.
	var tap *trace.Tap
	var stop func()
	err = t.whileOpen(func() (err error) {
		tap, stop, err = t.engine.Trace(options)
		return err
	})
	if err != nil {
		return err
	}
	defer func() { _ = t.whileOpen(func() error { stop(); return nil }) }()
	if err := t.Do(func() error { t.engine.ReviewCache(); return nil }); err != nil {
		return err
	}
	return inspect.StreamTrace(ctx, tap, t.plan.Load().Snapshot.Routes, t.wallClock, send)
}

// wallClock converts a reading of the workers' clock.
func (t *tier) wallClock(at time.Duration) time.Time { return time.Now().Add(at - t.engine.Now()) }
