package etcd

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"strings"
	"sync"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/sys/concurrent"
)

const (
	minRetryDelay, maxRetryDelay = 200 * time.Millisecond, 3 * time.Second
	maxReportText                = 4096 // bytes
)

// follower watches etcd for new versions, and keeps the node's report there. None of its
// methods waits for etcd, except Stop.
type follower struct {
	log           *zap.Logger
	versions      chan Version // the newest version, at each change and each new connection
	reportChanged chan struct{}
	cancel        context.CancelFunc
	running       sync.WaitGroup

	mu            sync.Mutex // guards the fields below
	settings      *config.Etcd
	cancelSession context.CancelFunc // ends the current session
	report        Report
	endpoint      string
	problem       string
	leaving       bool // the node stops, and has no successor
}

// follow starts a follower for a node that runs inForce.
func follow(settings *config.Etcd, inForce Version, log *zap.Logger) *follower {
	ctx, cancel := context.WithCancel(context.Background())
	f := &follower{log: log, versions: make(chan Version, 1), reportChanged: make(chan struct{}, 1), cancel: cancel, settings: settings, cancelSession: func() {}}
	f.report = newReport(inForce, inForce, "")
	f.running.Go(func() { f.run(ctx) })
	return f
}

func (f *follower) sendLatest(v Version) {
	concurrent.Poll(f.versions)
	f.versions <- v
}

// Report publishes r, unless it says nothing new.
func (f *follower) Report(r Report) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if r != f.report {
		f.report = r
		concurrent.Notify(f.reportChanged)
	}
}

func newReport(inForce, seen Version, refusal string) Report {
	return Report{InForce: inForce.Number, Seen: seen.Number, SHA256: seen.SHA256, Refusal: shorten(refusal)}
}

func shorten(text string) string {
	if len(text) > maxReportText {
		return strings.ToValidUTF8(text[:maxReportText], "") + "..."
	}
	return text
}

// Configure reconnects if the settings have changed.
func (f *follower) Configure(settings *config.Etcd) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !settings.Equal(f.settings) {
		f.endpoint = ""
		f.cancelSession()
	}
	f.settings = settings
}

// State returns the node's name, the member that it is watching, and the current problem.
// The last two may be empty.
func (f *follower) State() (node, endpoint, problem string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return nodeName(f.settings), f.endpoint, f.problem
}

// Stop withdraws the node's report, unless a successor is to take it over.
func (f *follower) Stop(hasSuccessor bool) {
	f.mu.Lock()
	f.leaving = !hasSuccessor
	f.mu.Unlock()
	f.cancel()
	f.running.Wait()
}

func nodeName(settings *config.Etcd) string {
	host, _ := os.Hostname() // it does not fail on Linux
	return cmp.Or(settings.Node, host)
}

// run tries the members in turn, with exponential backoff. It starts at a random one, so
// that a fleet spreads over them. Each attempt reads the credentials anew, and uses the last
// valid ones while a renewal is half done.
func (f *follower) run(ctx context.Context) {
	delay := minRetryDelay
	var configured, settings *config.Etcd
	for turn := rand.IntN(1 << 16); ctx.Err() == nil; turn++ {
		sessionCtx, cancel := context.WithCancel(ctx)
		f.mu.Lock()
		if configured != f.settings {
			settings = f.settings
		}
		configured, f.cancelSession = f.settings, cancel
		f.mu.Unlock()
		renewed, unreadable := configured.Reread()
		settings = cmp.Or(renewed, settings)

		start, endpoint := time.Now(), settings.Endpoints[turn%len(settings.Endpoints)]
		err := f.runSession(sessionCtx, settings, endpoint)
		if sessionCtx.Err() != nil || time.Since(start) > leaseTTL {
			delay = minRetryDelay
		}
		if sessionCtx.Err() == nil {
			f.setState("", strings.ReplaceAll(errors.Join(explain(settings, endpoint, err), unreadable).Error(), "\n", "; "))
		}
		if slept := concurrent.Sleep(sessionCtx, delay/2+rand.N(delay/2), nil); slept {
			delay = min(2*delay, maxRetryDelay)
		}
		cancel()
	}
}

// setState logs an outage only once, however many members fail.
func (f *follower) setState(endpoint, problem string) {
	f.mu.Lock()
	wasAt, was := f.endpoint, f.problem
	f.endpoint, f.problem = endpoint, problem
	f.mu.Unlock()
	if endpoint != "" && endpoint != wasAt {
		f.log.Info("watching etcd", zap.String("endpoint", endpoint))
	}
	if problem != "" && (was == "" || endpoint != wasAt) {
		f.log.Warn("trouble with etcd; the configuration in force stays", zap.String("problem", problem))
	}
}
