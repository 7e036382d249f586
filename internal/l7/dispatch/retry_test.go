package dispatch

import (
	"errors"
	"io"
	"strings"
	"testing"
	"time"

	"example.com/fwd/internal/wire/httpmsg"
)

func TestRetryBudget(t *testing.T) {
	var b retryBudget
	spendAll := func(now time.Duration) (n int) {
		for b.tryAddRetry(now, 20, 3) {
			n++
		}
		return n
	}
	for _, step := range []struct{ second, requests, want int }{{0, 0, 3}, {1, 100, 20}, {9, 0, 0}, {10, 0, 3}, {11, 0, 0}, {20, 9, 4}, {500, 0, 3}} {
		now := time.Duration(step.second) * time.Second
		for range step.requests {
			b.addRequest(now)
		}
		if got := spendAll(now); got != step.want {
			t.Errorf("at %s there were %d retries, want %d", now, got, step.want)
		}
	}
}

func TestBackoffGrowsWithJitter(t *testing.T) {
	for n, bound := range map[int]time.Duration{1: 100, 2: 200, 4: 800, 5: 1000, 99: 1000} {
		least, most := bound, time.Duration(0)
		for range 1000 {
			pause := backoff(100, n)
			least, most = min(least, pause), max(most, pause)
		}
		if least > bound/10 || most > bound || most < bound*9/10 {
			t.Errorf("retry %d waits %d to %d, want 0 to %d", n, least, most, bound)
		}
	}
}

func TestP95FollowsRecentLatencies(t *testing.T) {
	var latency latencyTracker
	latency.observe(time.Hour)
	if latency.p95() != 0 {
		t.Error("one sample made an estimate")
	}
	for _, unit := range []time.Duration{time.Second, time.Millisecond} {
		for i := range time.Duration(2 * latencySamples) {
			latency.observe(i % 100 * unit)
		}
		if latency.p95() != 95*unit {
			t.Errorf("p95 is %s, want %s", latency.p95(), 95*unit)
		}
	}
}

type source struct {
	io.Reader
}

func (source) Ready() bool             { return false }
func (source) Trailer() httpmsg.Header { return nil }

func TestReplayKeepsUpToItsLimit(t *testing.T) {
	for limit, again := range map[int]bool{5: false, 6: true} {
		r := newReplayBuffer(source{strings.NewReader("abcdef")}, limit)
		first := r.open()
		_, _ = first.Read(make([]byte, 2))
		if got, _ := io.ReadAll(r.open()); string(got) != "abcdef" {
			t.Errorf("the second attempt read %q", got)
		}
		_, err := io.ReadAll(first)
		third := r.open()
		if (err == nil) != again || (third != nil) != again || r.complete() != again {
			t.Errorf("with a limit of %d: the first attempt ends in %v, complete %t", limit, err, r.complete())
		}
	}
}

func TestWhatAnAbandonedAttemptReadsIsNotLost(t *testing.T) {
	from, to := io.Pipe()
	waiting := make(chan struct{}, 8)
	r := newReplayBuffer(source{readerFunc(func(p []byte) (int, error) { waiting <- struct{}{}; return from.Read(p) })}, 0)
	first, ended := r.open(), make(chan error)
	go func() {
		_, err := io.ReadAll(first)
		ended <- err
	}()
	<-waiting
	second := r.open()
	_, _ = io.WriteString(to, "late")
	if err := <-ended; !errors.Is(err, errSuperseded) {
		t.Errorf("the first attempt ended in %v", err)
	}
	to.Close()
	if got, err := io.ReadAll(second); string(got) != "late" || err != nil {
		t.Errorf("the second attempt read %q, %v", got, err)
	}
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }
