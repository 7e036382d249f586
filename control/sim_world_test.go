package control

import (
	"fmt"
	"net/netip"
	"sync/atomic"
	"time"
)

const (
	maxNodes          = 5
	backendsPerFamily = 3
	backendCount      = 2 * backendsPerFamily
)

// simVIPs has one address for each family. Backends 0 to 2 are IPv4, and the rest IPv6.
var simVIPs = [2]netip.Addr{netip.MustParseAddr("203.0.113.1"), netip.MustParseAddr("2001:db8:f::1")}

var everyBackend = []int{0, 1, 2, 3, 4, 5}

func familyOfBackend(b int) int { return b / backendsPerFamily }

var backendAddrs = func() (addrs []netip.Addr) {
	for b := range backendCount {
		addrs = append(addrs, netip.MustParseAddr(fmt.Sprint([]string{"192.0.2.", "2001:db8:b::"}[familyOfBackend(b)], 10+b)))
	}
	return addrs
}()

func nodeAddr(n int) netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{198, 51, 100, byte(10 + n)}), 7946)
}

func nodeAt(address string) int { return int(netip.MustParseAddrPort(address).Addr().As4()[3]) - 10 }

// world is the ground truth, of which a node learns only by its checks and from its peers.
type world struct {
	nodes    [maxNodes]nodeTruth
	backends [backendCount]backendTruth
}

type nodeTruth struct {
	state             nodeState
	drained, staleKey bool
	lost              [backendCount]bool // it has no way to these
	muteTo            [maxNodes]bool     // what it sends to these is lost
}

type nodeState int

const (
	stopped   nodeState = iota // the host refuses connections
	unplugged                  // the host is silent
	frozen                     // the host accepts connections, and the process does nothing
	running
)

type backendTruth int

const (
	healthy    backendTruth = iota
	failsCheck              // it serves, and refuses its check
	dropsCheck              // it serves, and its check gets no answer
	refusing                // its host refuses clients and checks
	dead                    // its host is silent
)

func (b backendTruth) serves() bool { return b <= dropsCheck }

func (b backendTruth) String() string {
	return [...]string{"healthy", "failing only the check", "dropping only the check", "refusing", "dead"}[b]
}

func (w *world) delivers(from, to int) bool {
	return !w.nodes[from].muteTo[to] && w.nodes[from].state != unplugged && w.nodes[to].state != unplugged
}

// era is a time in which the world does not change. It is immutable, apart from its end.
type era struct {
	world
	began    time.Time
	ended    chan struct{}
	previous *era
}

// timeline is the world's history. Only the test's own goroutine changes it.
type timeline struct{ current atomic.Pointer[era] }

func (t *timeline) now() *era { return t.current.Load() }

func (t *timeline) change(edit func(*world)) {
	next := &era{began: time.Now(), ended: make(chan struct{}), previous: t.now()}
	if next.previous != nil {
		next.world = next.previous.world
		defer close(next.previous.ended)
	}
	edit(&next.world)
	t.current.Store(next)
}

// await returns true once the condition holds, and false if done is closed before.
func (t *timeline) await(done <-chan struct{}, condition func(*world) bool) bool {
	for e := t.now(); !condition(&e.world); e = t.now() {
		select {
		case <-e.ended:
		case <-done:
			return false
		}
	}
	return true
}

// since returns from when on the condition held until the given time, or else that time.
func (t *timeline) since(until time.Time, condition func(*world) bool) time.Time {
	from := until
	for e := t.now(); e != nil && (e.began.After(until) || condition(&e.world)); e = e.previous {
		if e.began.Before(from) {
			from = e.began
		}
	}
	return from
}

// throughout reports whether the condition has held for all of the last period.
func (t *timeline) throughout(period time.Duration, condition func(*world) bool) bool {
	return time.Since(t.since(time.Now(), condition)) >= period
}
