package control

import (
	"context"
	"errors"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/sys/printable"
)

// httpShutdownTimeout is how long a stop waits for open requests.
const httpShutdownTimeout = 10 * time.Second

// Stop does what SIGTERM does, and returns before that is done.
func (b *balancer) Stop() admin.StopResult {
	b.endRunning()
	return admin.StopResult{PID: os.Getpid(), SuccessorPID: b.signalSuccessor(syscall.SIGTERM)}
}

// afterWithdrawal returns a context that outlives ctx. When ctx ends, the BGP routes are
// withdrawn, and the returned context ends once the routers have had time to act.
func (b *balancer) afterWithdrawal(ctx context.Context) context.Context {
	later, end := context.WithCancel(context.WithoutCancel(ctx))
	context.AfterFunc(ctx, func() {
		// An upgrade under way is cancelled, or else passes the order on. Wait for either.
		b.upgrading.Lock()
		defer b.upgrading.Unlock()
		var wait time.Duration
		if err := b.Queue.Ping(); err == nil { // or else the loop has ended
			b.Verdict.Stop()
			b.supervisor.stopping()
			wait = b.BGP.AwaitWithdrawal()
		}
		time.AfterFunc(wait, end)
	})
	return later
}

func (b *balancer) onStop(cleanup func()) {
	b.cleanups = append(b.cleanups, func() error { cleanup(); return nil })
}

// stop closes whatever start has opened, which may not be everything. It returns cause,
// joined with any errors of its own.
func (b *balancer) stop(ctx context.Context, cause error) (err error) {
	b.Queue.Stop()
	b.BGP.Close(b.ownership.OtherIsServing())
	if b.HTTP != nil {
		finish := b.stopHTTP(ctx)
		defer func() { err = errors.Join(err, finish()) }()
	}
	if cause != nil {
		b.ownership.ReportFailure(errors.New(printable.Error(cause)))
	}
	for _, cleanup := range slices.Backward(b.cleanups) {
		if err := cleanup(); err != nil {
			cause = errors.Join(cause, err)
		}
	}
	return cause
}

// stopHTTP lets open requests finish. After an upgrade they have no time limit, so the
// wait is left to finish, which the caller runs after all other cleanups.
func (b *balancer) stopHTTP(ctx context.Context) (finish func() error) {
	if b.successor == nil {
		var stopping sync.WaitGroup
		if !b.ownership.Passive() {
			stopping.Go(func() { b.lingerers.Stop(lingerersTimeout) })
			stopping.Go(func() { b.ownership.EndUnlinked(lingerersTimeout) })
		}
		b.HTTP.Close(httpShutdownTimeout)
		stopping.Wait()
		b.lingerers.Close()
		return func() error { return nil }
	}
	idle := b.HTTP.Stop(true)
	lingered := make(chan error, 1)
	go func() { lingered <- b.linger(ctx, idle) }()
	return func() error {
		crash, grace := <-lingered, httpShutdownTimeout
		if crash != nil {
			grace = 0 // no order would reach these connections, and the next start needs their ports
		}
		b.HTTP.Close(grace)
		b.Pools.Close()
		b.move.Wait()
		b.link.Close()
		return crash
	}
}
