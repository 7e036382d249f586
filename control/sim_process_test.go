package control

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l4"
	"example.com/fwd/internal/l4/flowsync"
	"example.com/fwd/internal/l4/handover"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/ops/command"
	"example.com/fwd/internal/ops/verdict"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/pool/health"
	"example.com/fwd/internal/sys/concurrent"
	"example.com/fwd/internal/sys/logqueue"
	"example.com/fwd/internal/worker/flowrecord"
)

// simProcess is one run of fwd on a node. Its start, loop, pools, fleet and verdict are the real
// ones. Its packet tier, its fleet port and its routers are simulated.
type simProcess struct {
	*balancer
	sim     *simulation
	node    int
	started time.Time
	view    atomic.Pointer[pool.View] // what its workers would follow
	// servedAt is when each backend last took new flows. It belongs to the loop.
	servedAt [backendCount]time.Time
	// alive ends with a crash. The goroutines then stop in order, but nothing that they do is seen.
	alive  context.Context
	crash  context.CancelFunc
	exited chan struct{}
}

const simFile = `
state_dir: %[1]s
admin: {socket: %[1]s/fwd.sock}
dataplane: {interfaces: [eth0], max_flows: 1024}
fleet: {listen: %q, peers: [%s], key: %q, catch_up_timeout: %s}
pools:
  app: {backends: [%s], health: {type: path}, panic_threshold: %d, drain_timeout: %s, table_size: 251}
services:
  web: {listen: ["%s:80", "[%s]:80"], mode: %s, pool: app}
%s
`

func (s *simulation) fileOf(node int) config.Source {
	var peers, backends []string
	for n := range s.size {
		peers = append(peers, nodeAddr(n).Addr().String())
	}
	for b := range backendCount {
		backends = append(backends, fmt.Sprintf("%q", backendAddrs[b]))
	}
	key := strings.Repeat("ab", 32)
	if s.now().nodes[node].staleKey {
		key = strings.Repeat("cd", 32)
	}
	bgp := "bgp: {asn: 65001, peers: [{address: 198.51.100.1, asn: 65000}]}"
	if s.keepalived {
		bgp = ""
	}
	return config.Source{File: "fwd.yaml", Dir: s.dir, Text: fmt.Appendf(nil, simFile, filepath.Join(s.dir, fmt.Sprint(node)),
		nodeAddr(node), strings.Join(peers, ", "), key, catchUpTimeout, strings.Join(backends, ", "), s.panicThreshold, drainTimeout,
		simVIPs[0], simVIPs[1], s.mode, bgp)}
}

// startProcess does what Run does, without the admin socket and the signals.
func (s *simulation) startProcess(node int) *simProcess {
	source := s.fileOf(node)
	cfg, err := source.Parse()
	labtest.Check(s.t, err)
	b := &balancer{supervisor: newSupervisor(), steps: command.NewQueue()}
	p := &simProcess{balancer: b, sim: s, node: node, started: time.Now(), exited: make(chan struct{})}
	p.alive, p.crash = context.WithCancel(s.t.Context())
	b.running, b.endRunning = context.WithCancel(p.alive)
	b.openPackets, b.openFleetPort = p.openTier, p.openPort
	b.ownership, err = handover.NewOwnership()
	labtest.Check(s.t, err)
	encoder := zapcore.NewConsoleEncoder(zapcore.EncoderConfig{MessageKey: "message", SkipLineEnding: true})
	b.LogQueue = logqueue.New(zap.New(zapcore.NewCore(encoder, zapcore.AddSync(p), zap.InfoLevel)))
	b.Log, b.Queue = b.LogQueue.Log, command.NewQueue()
	b.openVerdict()
	// This keeper tells the speaker nothing, so no session is opened, and none counts as down.
	b.Verdict = verdict.NewKeeper(verdict.Options{Log: b.Log, Changed: func(*config.Config, *verdict.Verdict) { concurrent.Notify(b.judged) }})
	labtest.Check(s.t, b.lockStateDir(cfg))
	b.inheritVerdict(cfg)
	labtest.Check(s.t, b.startComponents(b.running, source, cfg))
	b.startSavingVerdict(cfg)
	b.commands = command.New(b.Components, b, b, "", p.started)
	go func() {
		defer close(p.exited)
		defer b.LogQueue.Close()
		if err := b.stop(b.running, b.loop(b.afterWithdrawal(b.running))); err != nil {
			s.t.Errorf("node %d: %v", node, err)
		}
	}()
	return p
}

// Write takes a line of the process's log.
func (p *simProcess) Write(line []byte) (int, error) {
	if p.alive.Err() == nil {
		p.sim.log("    node %d: %s", p.node, line)
	}
	return len(line), nil
}

// awaitThaw holds up whatever a frozen process would show of itself: its loop, its checks and its
// port. Its timers go on. It returns false after a crash.
func (p *simProcess) awaitThaw() bool {
	p.sim.await(p.alive.Done(), func(w *world) bool { return w.nodes[p.node].state != frozen })
	return p.alive.Err() == nil
}

// kill leaves behind what a stop would remove.
func (p *simProcess) kill() {
	path := savedVerdictPath(p.cfg)
	saved, err := os.ReadFile(path)
	p.crash()
	<-p.exited
	if err == nil { // or else it had only just started
		labtest.Check(p.sim.t, os.WriteFile(path, saved, 0o600))
	}
}

func (p *simProcess) ready() bool { return p.Verdict.Current().Node.Ready }

func backendAt(addr netip.Addr) int { return slices.Index(backendAddrs, addr) }

// simTier is a packet tier without flows, whose probes meet the world.
type simTier struct {
	l4.Tier // that of a process without a dataplane
	p       *simProcess
}

func (p *simProcess) openTier(_ *config.Config, options l4.Options) (l4.Tier, error) {
	tier, err := l4.Open(&config.Config{}, options)
	return simTier{tier, p}, err
}

func (t simTier) Facts() l4.Facts {
	t.p.awaitThaw()
	return l4.Facts{VIPsElsewhere: t.p.sim.keepalived && !t.p.sim.activeFor(t.p.node, 0)}
}

func (t simTier) Reconcile(view *pool.View, policy *acl.Policy) error {
	if t.p.awaitThaw() {
		t.p.sim.checkView(t.p, t.p.view.Swap(view), view)
	}
	return t.Tier.Reconcile(view, policy)
}

func (t simTier) Probe(ctx context.Context, member uint32, _ *config.Health) error {
	p := t.p
	if !p.awaitThaw() {
		return health.ErrInconclusive
	}
	w, b := p.sim.now(), backendAt(p.view.Load().Members[member].Addr)
	switch truth := w.backends[b]; {
	case w.nodes[p.node].lost[b] || truth == dead || truth == dropsCheck:
		<-ctx.Done()
		return ctx.Err()
	case truth != healthy:
		return health.ErrRefused
	}
	return nil
}

func (t simTier) OpenSyncFeed() (*flowsync.Feed, error) {
	feed, err := flowsync.NewFeed(emptyTable{}, 1)
	if err == nil {
		t.p.onStop(feed.Close)
	}
	return feed, err
}

type emptyTable struct{ flowrecord.Table }

func (emptyTable) Walk(func([]flowrecord.Record) error) error        { return nil }
func (emptyTable) SyncChanges(func([]flowrecord.Record) error) error { return nil }
