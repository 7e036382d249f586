package l4

import (
	"context"
	"errors"
	"iter"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/dataplane"
	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/hostnet/netwatch"
	"example.com/fwd/internal/l4/flowstore"
	"example.com/fwd/internal/l4/flowsync"
	"example.com/fwd/internal/l4/handover"
	"example.com/fwd/internal/l4/pathprobe"
	"example.com/fwd/internal/l4/plan"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/sys/lasterr"
	"example.com/fwd/internal/worker/flowrecord"
	"example.com/fwd/internal/worker/workerio"
	"example.com/fwd/internal/xdp/nic"
)

// Tier is the packet tier. Only the control goroutine may call its methods, unless a
// method's comment says otherwise.
type Tier interface {
	// Startup calls the next four in this order. It also calls Prepare and Configure
	// before TakeOver, and Reconcile after it. Nothing before TakeOver affects traffic.

	// SetPools gives the tier its pools, and loads a previous process's state into them.
	SetPools(pools *pool.Manager)
	// OpenSyncFeed returns the feed of flows for a fleet's peers, or nil if there is no
	// dataplane. The tier closes the feed.
	OpenSyncFeed() (*flowsync.Feed, error)
	// TakeOver restores the flows and starts the workers. In an upgrade it first passes
	// the predecessor's last changes to catchUp.
	TakeOver(policy func() *acl.Policy, catchUp func(handover.Changes)) error
	// PersistFlows starts mirroring the flows to a file, in case of a crash. The caller
	// runs save at shutdown, which stops the workers and writes the flows to state_dir.
	PersistFlows() (save func())

	// Configure sets the configuration for the next Reconcile. Prepare must have accepted it.
	Configure(*config.Config)
	// Reconcile brings the workers up to date, and tells the pools that their view is in
	// force. The host's addresses follow in the background.
	Reconcile(*pool.View, *acl.Policy) error
	// RoutesChanged signals that the kernel's network state calls for a Reconcile.
	RoutesChanged() <-chan struct{}
	// NeedsReconcile reports whether a deadline has passed, or something has finished draining.
	NeedsReconcile(now time.Time) bool

	// Workers returns the number of workers.
	Workers() int
	// Facts reports what is amiss. It may be called once PersistFlows has been.
	Facts() Facts
	Tallies
	// FillStatus adds the pools and the packet tier's part. Any status.Fleet must be set first.
	FillStatus(*admin.Status)

	// These are for other goroutines. They may wait.
	Inspector
	// CountDependentFlows counts the open flows that need this node. If a peer has copies, a quiet
	// one that could move there does not.
	CountDependentFlows(copied bool) (int, error)
	WorkerSilence() time.Duration // never waits
	Probe(ctx context.Context, member uint32, check *config.Health) error
	ApplySync([]flowrecord.SyncMessage) (flowrecord.SyncFailures, error)
	// Histories has the earlier owners of untracked connections. AdoptHistories takes a peer's,
	// as JSON, in place of this node's.
	Histories() *plan.Histories
	AdoptHistories([]byte) error

	// These run beside the control loop, one change at a time. They may wait.

	// CheckConfig returns why a configuration cannot work on this host. It changes nothing.
	CheckConfig(*config.Config) error
	// HostRefusal extends CheckConfig to the backends that DNS will give.
	HostRefusal(*config.Config) pool.HostRefusal
	// Prepare runs CheckConfig, and commits the memory that the configuration needs.
	Prepare(*config.Config) error
	// AwaitAddresses returns once the host has the addresses of the latest Reconcile, or
	// has refused them. The next Reconcile then reports which.
	AwaitAddresses()
	// BeginHandover describes the tier to a successor. CancelHandover undoes it.
	BeginHandover() handover.Manifest
	// SendFlows pauses the workers for the last of the flows, and returns once the
	// successor has them all.
	SendFlows(*handover.Successor) (HandoverStats, error)
	// CancelHandover has the tier forward again. If that fails, it cannot go on.
	CancelHandover() error

	// Close removes what the tier put on the host, unless its Ownership is passive.
	Close() error
}

// Tallies reads the traffic of the configured listeners, and of some pools' serving members.
type Tallies interface {
	Listeners() iter.Seq[plan.Tally]
	Backends(pools map[string]bool) iter.Seq2[*pool.Member, workerio.Traffic]
}

// Options are what the tier needs from its process.
type Options struct {
	Log       *zap.Logger
	Ownership *handover.Ownership
	// Do runs a function on the control goroutine, and waits for it.
	Do func(func() error) error
	// WithoutOffload overrides dataplane.offload.
	WithoutOffload bool
	// Update reconciles. It must be called on the control goroutine.
	Update func()
}

// Open leaves the workers paused, and the programs loaded but not attached. A
// configuration without a dataplane gets a tier that forwards nothing.
func Open(cfg *config.Config, options Options) (Tier, error) {
	if !cfg.HasDataplane() {
		return &httpOnly{ownership: options.Ownership}, nil
	}
	t := &tier{Options: options, cfg: cfg, interfaces: cfg.Dataplane.Interfaces}
	t.closing, t.beginClose = context.WithCancel(context.Background())
	if err := t.open(); err != nil {
		return nil, errors.Join(err, t.Close())
	}
	return t, nil
}

type tier struct {
	Options
	cfg        *config.Config
	pools      *pool.Manager
	interfaces []string // those of cfg, which no reload changes

	network   *netwatch.Watcher
	nics      *nic.Set
	addresses *addressKeeper
	tables    *dataplane.Tables
	engine    *dataplane.Engine
	prober    *pathprobe.Prober
	planner   *plan.Planner

	plan      atomic.Pointer[plan.Plan] // the one that the workers have
	installed *plan.HostState           // what the host has
	steered   []config.Service          // those of the latest configuration that was steered whole
	unsteered map[config.Listen]bool
	leftOut   int // listeners that the XDP program has no room for
	// Which parts of the flow table have their memory committed.
	flowsCommitted, translationsCommitted bool

	attachmentFiles   flowstore.AttachmentFiles
	attachmentsErr    lasterr.Value
	savedFlows        *flowstore.Reader // what to restore at a start that is not an upgrade
	mirror            *flowstore.Mirror
	cleanups          []func() error
	pausedForHandover bool

	// closing ends when Close begins. Those who use the tier beside the control loop hold
	// inUse for reading, so that Close frees nothing under them.
	closing    context.Context
	beginClose context.CancelFunc
	inUse      sync.RWMutex
}
