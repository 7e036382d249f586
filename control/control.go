// Package control runs the balancer. One goroutine, the control loop, turns the
// configuration, the pools' health and the kernel's routes into snapshots for the workers.
//
// The loop only commits values and keeps deadlines. Whatever reads a file, builds a large
// table or waits for another process runs beside it, as a change: a reload, a rollback, a
// version from etcd or an upgrade. Changes run one at a time.
//
// Start reading at Run in control.go. The files start.go, change.go, upgrade.go and
// stop.go each hold one stage of the process's life.
package control

import (
	"cmp"
	"context"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/cluster/fleet"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l4"
	"example.com/fwd/internal/l4/handover"
	"example.com/fwd/internal/ops/command"
	"example.com/fwd/internal/ops/footprint"
	"example.com/fwd/internal/ops/history"
	"example.com/fwd/internal/ops/monitor"
	"example.com/fwd/internal/ops/verdict"
	"example.com/fwd/internal/sys/logqueue"
	"example.com/fwd/internal/sys/panics"
)

// tickInterval is how often the loop checks deadlines and retries failed steps.
const tickInterval = 250 * time.Millisecond

// Options say what to run.
type Options struct {
	File    string
	Version string
	// Log may be nil. It is written through a bounded queue, so it may block without harm.
	// While Run runs, it also gets the lines of the standard log package.
	Log *zap.Logger
	// Each signal on Reload reloads the file.
	Reload <-chan os.Signal
	// Each signal on Upgrade starts Command as the successor. Command's first word must be
	// a full path.
	Upgrade <-chan os.Signal
	Command []string
}

// balancer is a running fwd. It implements command.Loop and admin.ConfigCommands.
type balancer struct {
	command.Components
	options   Options
	ownership *handover.Ownership
	lingerers *handover.Lingerers
	// running ends when the process is told to stop.
	running    context.Context
	endRunning context.CancelFunc
	supervisor *supervisor
	// The fleet's simulation replaces these two, which are the ways to the network.
	openPackets   func(*config.Config, l4.Options) (l4.Tier, error)
	openFleetPort func(address netip.AddrPort, tcp, udp *os.File) (fleet.Port, error)

	// changing is held for the whole of a change, and never by the loop. It guards history
	// and Etcd. cfg, footprint and endedEdits change only on the loop while changing is held,
	// so either may read them.
	changing  sync.Mutex
	cfg       *config.Config
	footprint footprint.Estimate
	history   *history.History
	// endedEdits are those that the latest change has ended.
	endedEdits []config.Edit
	// upgrading is held for the whole of an upgrade. It guards ownership, successor, link and move.
	upgrading sync.Mutex
	successor *handover.Successor // set once it forwards
	link      *handover.Link      // to the process that serves from then on; silent if that keeps none
	move      *handover.Move      // of the latest upgrade
	// steps carries an upgrade's requests to the loop, also while it takes no commands.
	steps *command.Queue

	// These belong to the loop.
	configState  admin.ConfigState
	reconcileErr error // why the latest reconcile failed
	sealed       bool  // a successor is taking over, so commands wait and the host is left alone
	finished     bool  // the successor has taken over, or this process cannot go on

	witness        verdict.Witness
	evidence       verdict.Evidence
	judged         chan struct{} // signals a new verdict
	handingOver    atomic.Bool   // a successor has been started, and has not failed
	unrouted       atomic.Bool   // no BGP session has been up for unroutedAfter
	formerPeers    []string      // those of a predecessor
	withoutOffload bool          // there is no memory for it
	resumed        bool          // its traffic is still coming

	admin    *admin.Server
	monitor  *monitor.Server
	commands *command.Handler
	cleanups []func() error
}

// Run forwards traffic until ctx ends, and then leaves the host as it found it,
// or until an upgrade has handed over to another process.
func Run(ctx context.Context, options Options) (err error) {
	ownership, err := handover.NewOwnership()
	if err != nil {
		return err
	}
	ctx, endRunning := context.WithCancel(ctx)
	defer endRunning()
	b := &balancer{options: options, ownership: ownership, running: ctx, endRunning: endRunning, supervisor: newSupervisor(), steps: command.NewQueue()}
	b.openPackets, b.openFleetPort = l4.Open, fleet.Listen
	defer func() { b.supervisor.close(err != nil) }()
	b.LogQueue = logqueue.New(cmp.Or(options.Log, zap.NewNop()))
	defer b.LogQueue.Close()
	if options.Log != nil {
		defer b.LogQueue.CaptureStandard()()
	}
	b.Log, b.Queue = b.LogQueue.Log, command.NewQueue()
	panics.LogTo(b.Log)
	b.openVerdict()
	if err = b.start(ctx); err == nil {
		stopListening := b.listenForChanges()
		defer stopListening()
		err = b.loop(b.afterWithdrawal(ctx))
	}
	return b.stop(ctx, err)
}

func (b *balancer) loop(ctx context.Context) error {
	ticker := time.NewTicker(tickInterval)
	defer ticker.Stop()
	for !b.finished {
		requests := b.Queue.Requests()
		if b.sealed {
			requests = nil
		}
		select {
		case <-ctx.Done():
			b.Log.Info("stopping")
			return nil
		case request := <-requests:
			request()
		case step := <-b.steps.Requests():
			step()
		case <-b.Pools.Changed():
			b.Update()
		case <-b.Packets.RoutesChanged():
			b.Update()
		case now := <-ticker.C:
			blocksExpired := b.expireBlocks(now)
			if blocksExpired || b.reconcileErr != nil || b.Packets.NeedsReconcile(now) {
				b.Update()
			} else {
				b.Judge()
			}
			if b.Verdict.WorkersRun() {
				b.supervisor.feedWatchdog(now)
			}
		}
	}
	return b.ownership.Err()
}

// Update reconciles and judges the result. It logs a failure only once,
// however often the loop retries it.
func (b *balancer) Update() {
	err := b.reconcile()
	if err != nil && (b.reconcileErr == nil || err.Error() != b.reconcileErr.Error()) {
		b.Log.Error("the host is not as the configuration needs it; retrying", zap.Error(err))
	}
	b.reconcileErr = err
	b.lingerers.Update()
	if b.Verdict.Current() != nil { // or else the start is under way
		b.Judge()
	}
}

// reconcile makes both tiers serve the current configuration and the current state of the
// pools.
func (b *balancer) reconcile() error {
	view := b.Pools.View()
	b.HTTP.Apply(view)
	if b.sealed {
		return nil
	}
	return b.Packets.Reconcile(view, b.Access.Policy())
}

func (b *balancer) expireBlocks(now time.Time) bool {
	expired := b.Access.Tick(now)
	for _, block := range expired {
		b.Log.Info("a block ran out", zap.Stringer("prefix", block.Prefix))
	}
	return expired != nil
}

func (b *balancer) CurrentConfig() (*config.Config, admin.ConfigState) {
	return b.cfg, b.configState
}
