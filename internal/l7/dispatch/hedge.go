package dispatch

import (
	"cmp"
	"context"
	"time"

	"example.com/fwd/internal/sys/panics"
)

func (j *Job) hedgeable() bool {
	return j.Request.Idempotent() && j.Request.Upgrade == "" && !j.private
}

// sendHedged sends the first attempt and, if hedging is on and that is slow, a
// second to another backend. It returns the first to succeed and cancels the
// other. If both fail, it returns the later one.
func (j *Job) sendHedged(ctx context.Context, first *Attempt) *Attempt {
	var delay time.Duration
	if j.state.Hedge != nil && j.hedgeable() {
		delay = cmp.Or(j.state.Hedge.Delay, j.pool.latency.p95())
	}
	if delay == 0 {
		first.send()
		return first
	}
	results := make(chan *Attempt, 2)
	go func() {
		first.send()
		results <- first
	}()
	select {
	case <-results:
		return first
	case <-time.After(delay):
	}
	var second *Attempt
	if ctx.Err() == nil && (j.replay == nil || j.replay.complete()) {
		second, _ = j.nextAttempt(ctx, false)
	}
	if second == nil {
		return <-results
	}
	second.hedge = true
	j.pool.hedges.Add(1)
	go func() {
		second.send()
		j.pool.retrying.Release()
		results <- second
	}()

	winner := <-results
	if winner.succeeded() {
		loser := first
		if winner == first {
			loser = second
		}
		loser.ctx.Cancel(nil)
		go panics.Contain(func() { (<-results).Close() })
	} else {
		j.replace(winner)
		winner = <-results
	}
	if winner == second && winner.succeeded() {
		j.pool.hedgesWon.Add(1)
	}
	return winner
}
