package dispatch

import (
	"cmp"
	"context"
	"time"
)

func (j *Job) hedgeable() bool { return j.Request.Idempotent() && !j.Request.WebSocket }

// hedged sends the first attempt, and one more if that is slow. It returns the
// first good answer, and cancels the other.
func (j *Job) hedged(ctx context.Context, first *Answer) *Answer {
	var delay time.Duration
	if j.state.Hedge != nil && j.hedgeable() {
		delay = cmp.Or(j.state.Hedge.Delay, j.pool.tail.P95())
	}
	if delay == 0 {
		first.send()
		return first
	}
	results := make(chan *Answer, 2)
	go func() {
		first.send()
		results <- first
	}()
	select {
	case <-results:
		return first
	case <-time.After(delay):
	}
	var second *Answer
	if ctx.Err() == nil && (j.replay == nil || j.replay.Complete()) {
		second, _ = j.another(ctx)
	}
	if second == nil {
		return <-results
	}
	second.hedge = true
	j.pool.hedges.Add(1)
	go func() {
		second.send()
		j.pool.retrying.Leave()
		results <- second
	}()

	winner := <-results
	if winner.good() {
		loser := first
		if winner == first {
			loser = second
		}
		loser.cancel(nil)
		go func() { (<-results).Close() }()
	} else {
		winner.Close()
		winner = <-results
	}
	if winner == second && winner.good() {
		j.pool.hedgesWon.Add(1)
	}
	return winner
}
