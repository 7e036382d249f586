package verdict

import (
	"context"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/cluster/fleet"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/sys/concurrent"
)

const (
	// pulse is how often the workers and the loop are checked. Silence is counted in pulses and
	// not by the clock, so that a process that was frozen as a whole raises no alarm.
	pulse = 100 * time.Millisecond
	// stallTimeout is how long the loop may be silent, and without bgp the workers.
	stallTimeout = 10 * time.Second
	// minHangTimeout is well above the time for which an idle worker sleeps.
	minHangTimeout = 500 * time.Millisecond
)

// Options are what a Keeper needs from its process.
type Options struct {
	Log *zap.Logger
	// Upgraded says that a predecessor has been attracting traffic.
	Upgraded bool
	// Changed gets each new verdict, in order. It must not wait.
	Changed func(*config.Config, *Verdict)
}

// Keeper holds the current verdict. The control loop gives it the facts. What the loop cannot
// know, that it or a worker hangs, the Keeper finds out beside it. It is safe for concurrent
// use, and no method waits for more than a call of Judge.
type Keeper struct {
	options Options
	current atomic.Pointer[Verdict]

	mu          sync.Mutex     // guards the fields below
	cfg         *config.Config // nil until the first Update
	facts       Facts          // as the loop gave them
	notes       map[string]admin.Reason
	holds       []string
	refusal     string
	peers       []*fleet.Standing
	stepBack    stepBackTimes
	vacantSince time.Time // see vacancyAfter
	// What a predecessor has left: traffic that is coming here already, and to which addresses.
	attracting bool
	served     []netip.Addr

	stopping                  bool
	loopSilent, workersSilent time.Duration
	judged                    Facts // what current was made from
}

// NewKeeper returns a keeper that has no verdict until the first Update.
func NewKeeper(options Options) *Keeper {
	return &Keeper{options: options, attracting: options.Upgraded, notes: map[string]admin.Reason{}}
}

// Inherit says whether a predecessor's traffic is still coming here, and what that one served. It
// must precede Hold and Update.
func (k *Keeper) Inherit(attracting bool, served []netip.Addr) {
	k.change(func() { k.attracting, k.served = attracting, served })
}

// Latest is Current with the configuration that was judged.
func (k *Keeper) Latest() (*config.Config, *Verdict) {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.cfg, k.Current()
}

// Current returns the latest verdict, or nil before the first Update.
func (k *Keeper) Current() *Verdict { return k.current.Load() }

// Update judges new facts. The loop must call it several times a second, as its sign of life.
func (k *Keeper) Update(cfg *config.Config, facts Facts) *Verdict {
	k.mu.Lock()
	defer k.mu.Unlock()
	reconfigured := cfg != k.cfg
	k.cfg, k.facts, k.loopSilent = cfg, facts, 0
	k.judgeLocked(reconfigured)
	return k.Current()
}

// Hold keeps a node that has just started from attracting traffic until release is called,
// which may happen repeatedly. It does nothing if a predecessor's traffic is still coming.
func (k *Keeper) Hold(reason string) (release func()) {
	if k.attracting {
		return func() {}
	}
	k.change(func() { k.holds = append(k.holds, reason) })
	return func() {
		k.change(func() { k.holds = slices.DeleteFunc(k.holds, func(r string) bool { return r == reason }) })
	}
}

// Refused keeps the node from attracting traffic, until it is called with "".
func (k *Keeper) Refused(reason string) { k.change(func() { k.refusal = reason }) }

// Note makes the node degraded by an error, until the same code is noted with nil. The format
// has one verb, for the error.
func (k *Keeper) Note(code, format string, err error) {
	k.change(func() {
		delete(k.notes, code)
		if err != nil {
			k.notes[code] = admin.Weakness(code, format, err)
		}
	})
}

// Stop notes that the process has been told to stop.
func (k *Keeper) Stop() { k.change(func() { k.stopping = true }) }

// WorkersRun reports whether the workers have answered within the last few seconds.
func (k *Keeper) WorkersRun() bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.workersSilent <= 2*time.Second
}

// Watch checks the loop and the workers until ctx ends. workerSilence must not wait.
func (k *Keeper) Watch(ctx context.Context, workerSilence func() time.Duration) {
	for concurrent.Sleep(ctx, pulse, nil) {
		k.change(func() {
			k.loopSilent, k.workersSilent = k.loopSilent+pulse, min(k.workersSilent+pulse, workerSilence())
		})
	}
}

// hangTimeout gives a worker as long as the quickest router gives the whole node.
func hangTimeout(bgp *config.BGP) time.Duration {
	if bgp == nil {
		return stallTimeout
	}
	timeout := bgp.HoldTime
	for _, peer := range bgp.Peers {
		if detection := peer.BFD.DetectionTime(); detection > 0 {
			timeout = min(timeout, detection-pulse)
		}
	}
	return max(timeout, minHangTimeout)
}

func (k *Keeper) change(edit func()) {
	k.mu.Lock()
	defer k.mu.Unlock()
	edit()
	if k.cfg != nil {
		k.judgeLocked(false)
	}
}

// judgeLocked costs nothing for each service, unless something has changed.
func (k *Keeper) judgeLocked(reconfigured bool) {
	facts, before := k.facts, k.Current()
	facts.Holds, facts.Refusal, facts.Stopping = slices.Clone(k.holds), k.refusal, k.stopping
	facts.WorkersHung, facts.LoopStalled = k.workersSilent > hangTimeout(k.cfg.BGP), k.loopSilent > stallTimeout
	now := time.Now()
	facts.Peers, facts.Settled = k.peers, k.stepBack.settled(now)
	facts.Unrelieved = !k.vacantSince.IsZero() && now.Sub(k.vacantSince) >= takeoverTimeout
	facts.Weaknesses = slices.Clip(facts.Weaknesses)
	for _, code := range slices.Sorted(maps.Keys(k.notes)) {
		facts.Weaknesses = append(facts.Weaknesses, k.notes[code])
	}
	if !reconfigured && sameFacts(facts, k.judged) {
		return
	}
	// There is nothing to wait for if no traffic would move, or the peers have only just been heard.
	eager := before == nil || !before.Node.Ready || len(k.judged.Peers) == 0
	k.judged = facts
	facts.Eager = eager
	if before == nil {
		facts.Served, facts.AllServed = k.served, k.options.Upgraded
	} else {
		facts.Served = before.Served
	}
	v := Judge(k.cfg, &facts)
	k.stepBack, k.vacantSince = k.stepBack.after(v, eager, now), k.vacancyAfter(v, now)
	k.options.Changed(k.cfg, v)
	k.current.Store(v)
	k.logChange(before, v)
}

// sameFacts spares the pools, of which there may be thousands, the cost of reflection.
func sameFacts(a, b Facts) bool {
	samePools := maps.Equal(a.Pools, b.Pools)
	a.Pools, b.Pools = nil, nil
	return samePools && reflect.DeepEqual(a, b)
}

// logChange leaves the way between serving and degraded to the components' own lines.
func (k *Keeper) logChange(before, now *Verdict) {
	wasReady := before == nil || before.Node.Ready
	switch {
	case now.Node.Ready && !wasReady:
		k.options.Log.Info("this node is ready")
	case !now.Node.Ready && (wasReady || before.Node.Reason != now.Node.Reason):
		level := zap.WarnLevel
		if code := now.Node.Reasons[0].Code; before == nil && code != "drained" || code == "stopping" {
			level = zap.InfoLevel
		}
		k.options.Log.Log(level, "this node is not ready", zap.String("reason", now.Node.Reason))
	}
}
