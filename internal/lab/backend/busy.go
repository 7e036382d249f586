package backend

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"
)

const (
	busyMessageSize = 1024
	busyInterval    = 200 * time.Millisecond
	// busyTimeout is long enough for TCP's retransmission backoff after an outage of 25 s.
	busyTimeout = time.Minute
)

// BusyConns is a set of TCP connections to the echo service that keep exchanging
// random bytes, and compare every byte that comes back.
type BusyConns struct {
	stop    context.CancelFunc
	running sync.WaitGroup
	flows   []*Flow

	mu           sync.Mutex  // guards the fields below
	sentAt       []time.Time // when each connection sent its latest answered message
	lost         int
	firstErr     error
	longestStall time.Duration
}

// OpenBusyConns opens n connections, to each address in turn. Close them when done.
func (c Client) OpenBusyConns(ctx context.Context, n int, to ...netip.AddrPort) (*BusyConns, error) {
	conns := &BusyConns{sentAt: make([]time.Time, n)}
	ctx, conns.stop = context.WithCancel(ctx)
	c.Timeout = busyTimeout
	for i := range n {
		flow, err := c.Open(ctx, "tcp", to[i%len(to)])
		if err != nil {
			conns.Close()
			return nil, fmt.Errorf("open connection %d of %d: %w", i+1, n, err)
		}
		conns.flows = append(conns.flows, flow)
		conns.running.Go(func() { conns.echoLoop(ctx, i, flow) })
	}
	return conns, nil
}

func (c *BusyConns) echoLoop(ctx context.Context, i int, flow *Flow) {
	random, message := rand.NewChaCha8([32]byte{byte(i), byte(i >> 8)}), make([]byte, busyMessageSize)
	time.Sleep(busyInterval * time.Duration(i) / time.Duration(len(c.sentAt))) // stagger the connections
	for ; ctx.Err() == nil; time.Sleep(busyInterval) {
		_, _ = random.Read(message) // it never fails
		began := time.Now()
		err := flow.Exchange(message)
		c.mu.Lock()
		c.sentAt[i], c.longestStall = began, max(c.longestStall, time.Since(began))
		if err != nil {
			c.lost++
			c.firstErr = cmp.Or(c.firstErr, fmt.Errorf("%s to %s: %w", flow.Local(), flow.Name, err))
		}
		c.mu.Unlock()
		if err != nil {
			return
		}
	}
}

// Check waits until every connection has had a new message answered, or one is
// lost. It returns the longest wait for an answer since the previous Check.
func (c *BusyConns) Check(ctx context.Context) (longestStall time.Duration, err error) {
	for since := time.Now(); ctx.Err() == nil; time.Sleep(busyInterval / 10) {
		if done, longestStall, err := c.answeredSince(since); done {
			return longestStall, err
		}
	}
	return 0, context.Cause(ctx)
}

func (c *BusyConns) answeredSince(since time.Time) (done bool, longestStall time.Duration, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.lost > 0 {
		return true, 0, fmt.Errorf("%d of %d connections are lost so far, first %w", c.lost, len(c.flows), c.firstErr)
	}
	if slices.ContainsFunc(c.sentAt, since.After) {
		return false, 0, nil
	}
	longestStall, c.longestStall = c.longestStall, 0
	return true, longestStall, nil
}

// Close ends the connections.
func (c *BusyConns) Close() {
	c.stop()
	for _, flow := range c.flows {
		_ = flow.Close()
	}
	c.running.Wait()
}
