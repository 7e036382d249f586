package backend

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"sync"
	"time"
)

const (
	crowdMessage = 1024
	crowdPause   = 200 * time.Millisecond
	// crowdPatience outlasts TCP's backing off through an outage of 25 s.
	crowdPatience = time.Minute
)

// Crowd is TCP connections to the echo service that keep exchanging random
// bytes, and compare every byte that comes back.
type Crowd struct {
	stop    context.CancelFunc
	running sync.WaitGroup
	flows   []*Flow

	mu      sync.Mutex
	sentAt  []time.Time // of each connection's latest message that was answered
	lost    int
	first   error
	longest time.Duration
}

// Gather opens n connections, to each address in turn. Close them when done.
func (c Client) Gather(ctx context.Context, n int, to ...netip.AddrPort) (*Crowd, error) {
	crowd := &Crowd{sentAt: make([]time.Time, n)}
	ctx, crowd.stop = context.WithCancel(ctx)
	c.Timeout = crowdPatience
	for i := range n {
		flow, err := c.Open(ctx, "tcp", to[i%len(to)])
		if err != nil {
			crowd.Close()
			return nil, fmt.Errorf("open connection %d of %d: %w", i+1, n, err)
		}
		crowd.flows = append(crowd.flows, flow)
		crowd.running.Go(func() { crowd.talk(ctx, i, flow) })
	}
	return crowd, nil
}

func (c *Crowd) talk(ctx context.Context, i int, flow *Flow) {
	random, message := rand.NewChaCha8([32]byte{byte(i), byte(i >> 8)}), make([]byte, crowdMessage)
	time.Sleep(crowdPause * time.Duration(i) / time.Duration(len(c.sentAt))) // so that some always talk
	for ; ctx.Err() == nil; time.Sleep(crowdPause) {
		_, _ = random.Read(message) // it never fails
		began := time.Now()
		err := flow.Exchange(message)
		c.mu.Lock()
		c.sentAt[i], c.longest = began, max(c.longest, time.Since(began))
		if err != nil {
			c.lost++
			if c.first == nil {
				c.first = fmt.Errorf("%s to %s: %w", flow.Local(), flow.Name, err)
			}
		}
		c.mu.Unlock()
		if err != nil {
			return
		}
	}
}

// Check waits until every connection has had a new message answered, or one is
// lost. It returns the longest wait for an answer since the previous Check.
func (c *Crowd) Check(ctx context.Context) (longest time.Duration, err error) {
	for since := time.Now(); ctx.Err() == nil; time.Sleep(crowdPause / 10) {
		if done, longest, err := c.answeredSince(since); done {
			return longest, err
		}
	}
	return 0, context.Cause(ctx)
}

func (c *Crowd) answeredSince(since time.Time) (done bool, longest time.Duration, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.lost > 0 {
		return true, 0, fmt.Errorf("%d of %d connections are lost so far, first %w", c.lost, len(c.flows), c.first)
	}
	for _, at := range c.sentAt {
		if at.Before(since) {
			return false, 0, nil
		}
	}
	longest, c.longest = c.longest, 0
	return true, longest, nil
}

// Close ends the connections.
func (c *Crowd) Close() {
	c.stop()
	for _, flow := range c.flows {
		_ = flow.Close()
	}
	c.running.Wait()
}
