package dispatch

import (
	"errors"
	"io"
	"strings"
	"testing"
	"time"

	"example.com/fwd/internal/wire/httpmsg"
)

func TestBudget(t *testing.T) {
	var b Budget
	spendAll := func(now time.Duration) (n int) {
		for b.Spend(now, 20, 3) {
			n++
		}
		return n
	}
	for _, step := range []struct{ second, requests, want int }{{0, 0, 3}, {1, 100, 20}, {9, 0, 0}, {10, 0, 3}, {11, 0, 0}, {20, 9, 4}, {500, 0, 3}} {
		now := time.Duration(step.second) * time.Second
		for range step.requests {
			b.Earn(now)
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
			pause := Backoff(100, n)
			least, most = min(least, pause), max(most, pause)
		}
		if least > bound/10 || most > bound || most < bound*9/10 {
			t.Errorf("retry %d waits %d to %d, want 0 to %d", n, least, most, bound)
		}
	}
}

func TestTailFollowsRecentTimes(t *testing.T) {
	var tail Tail
	if tail.Observe(time.Hour); tail.P95() != 0 {
		t.Error("one sample made an estimate")
	}
	for _, unit := range []time.Duration{time.Second, time.Millisecond} {
		for i := range time.Duration(2 * tailSamples) {
			tail.Observe(i % 100 * unit)
		}
		if tail.P95() != 95*unit {
			t.Errorf("p95 is %s, want %s", tail.P95(), 95*unit)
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
		r := NewReplay(source{strings.NewReader("abcdef")}, limit)
		first := r.Open()
		_, _ = first.Read(make([]byte, 2))
		if got, _ := io.ReadAll(r.Open()); string(got) != "abcdef" {
			t.Errorf("the second attempt read %q", got)
		}
		if _, err := io.ReadAll(first); (err == nil) != again || (r.Open() != nil) != again || r.Complete() != again {
			t.Errorf("with a limit of %d: the first attempt ends in %v, complete %t", limit, err, r.Complete())
		}
	}
}

func TestWhatAnAbandonedAttemptReadsIsNotLost(t *testing.T) {
	from, to := io.Pipe()
	waiting := make(chan struct{}, 8)
	r := NewReplay(source{readerFunc(func(p []byte) (int, error) { waiting <- struct{}{}; return from.Read(p) })}, 0)
	first, ended := r.Open(), make(chan error)
	go func() {
		_, err := io.ReadAll(first)
		ended <- err
	}()
	<-waiting
	second := r.Open()
	_, _ = io.WriteString(to, "late")
	if err := <-ended; !errors.Is(err, ErrSuperseded) {
		t.Errorf("the first attempt ended in %v", err)
	}
	to.Close()
	if got, err := io.ReadAll(second); string(got) != "late" || err != nil {
		t.Errorf("the second attempt read %q, %v", got, err)
	}
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }
