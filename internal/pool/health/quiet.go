package health

import (
	"context"
	"errors"
	"net/netip"
	"time"

	"example.com/fwd/internal/sys/concurrent"
)

const (
	// icmpInterval is the time in which Linux sends one address only one ICMP error.
	icmpInterval = time.Second
	// icmpDelay is how long an ICMP error may take. A router tries ARP or NDP for 3 s before it
	// reports a dead host.
	icmpDelay = 3*time.Second + icmpInterval
	// discardPort takes the datagrams that only test the host (RFC 863).
	discardPort = 9
	// headStart lets a probe get the one ICMP error that a host's rate limit may allow.
	headStart = 5 * time.Millisecond
)

// quietFilter withholds passes by silence until it has lasted for icmpDelay, at first and after
// each refusal. Otherwise a dead server would come up between two of its rate-limited errors.
type quietFilter struct {
	since   time.Time // the start of the first quiet probe in a row
	trusted bool
}

// observe reports whether the result counts.
func (f *quietFilter) observe(result Result) bool {
	switch {
	case result.Outcome == Answered:
		*f = quietFilter{}
	case result.quiet && !f.trusted:
		if f.since.IsZero() {
			f.since = result.At
		}
		f.trusted = time.Since(f.since) >= icmpDelay
		return f.trusted
	case result.Outcome == Passed:
		f.trusted = true
	}
	return true
}

// ProbeHost fails only if the network says that the host is gone. It needs no open port,
// and a firewall that drops or rejects its datagram does not fail it.
func ProbeHost(ctx context.Context, host netip.Addr) error {
	w := watchFor(netip.AddrPortFrom(host, discardPort))
	if w.refusedWithin(2 * icmpInterval) { // leave most of the host's errors to the other checks
		return nil
	}
	switch err := w.probe(ctx, nil); {
	case errors.Is(err, errPortClosed):
		return nil
	case err == nil, errors.Is(err, errHostGone), errors.Is(err, ErrInconclusive):
		return err
	}
	return ErrQuiet
}

// UnlessHostIsGone runs a probe to which silence is no failure. If it is quiet, ProbeHost may
// still fail it.
func UnlessHostIsGone(ctx context.Context, host netip.Addr, probe Probe) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	hostResult := make(chan error, 1)
	go func() {
		err := ErrQuiet
		if unanswered := concurrent.Sleep(ctx, headStart, nil); unanswered {
			err = ProbeHost(ctx, host)
		}
		hostResult <- err
	}()
	err := probe(ctx)
	if errors.Is(err, ErrQuiet) {
		if gone := <-hostResult; errors.Is(gone, errHostGone) {
			return gone
		}
	}
	return err
}

// Refuses reports whether an empty datagram from this host draws port unreachable, or one has
// within the last second, in which case a rate limit may forbid another. Until ctx ends it sends
// one at each interval.
func Refuses(ctx context.Context, to netip.AddrPort, interval time.Duration) bool {
	w := watchFor(to)
	for ctx.Err() == nil && !w.refusedWithin(icmpInterval) {
		attempt, cancel := context.WithTimeout(ctx, interval)
		if err := w.probe(attempt, nil); !errors.Is(err, errPortClosed) {
			<-attempt.Done()
		}
		cancel()
	}
	return w.refusedWithin(icmpInterval)
}
