// Package l4 runs the services of every mode but http: it puts the
// dataplane on the host's interfaces, and keeps both as the configuration, the
// pools and the kernel's routes need them.
package l4

import (
	"context"
	"errors"
	"os"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/dataplane"
	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/hostnet/hostaddr"
	"example.com/fwd/internal/hostnet/netwatch"
	"example.com/fwd/internal/l4/flowstore"
	"example.com/fwd/internal/l4/flowsync"
	"example.com/fwd/internal/l4/handover"
	"example.com/fwd/internal/l4/pathprobe"
	"example.com/fwd/internal/l4/plan"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/worker/flowrecord"
	"example.com/fwd/internal/xdp/nic"
)

// Tier is driven by the control goroutine, except where a method says otherwise.
type Tier interface {
	// The start calls these in this order. Prepare and Configure come before
	// TakeOver, which is the first to touch the traffic, and Reconcile after it.

	// Use gives the tier its pools, and them what an earlier process knew.
	Use(pools *pool.Manager)
	// Share returns the flows for a fleet's peers, or nil. The tier closes the feed.
	Share() (*flowsync.Feed, error)
	// TakeOver restores the flows and starts the workers.
	TakeOver(*acl.Policy) error
	// Record keeps the flows for after a crash. save stops the workers and stores the flows.
	Record() (save func())

	// Vet finds why a configuration does not suit the host. It changes nothing.
	Vet(*config.Config) error
	// Prepare is Vet, and takes the memory that the configuration needs.
	Prepare(*config.Config) error
	// Configure makes a prepared configuration that of the next Reconcile.
	Configure(*config.Config)
	// Reconcile brings the workers and the host up to date, and tells the pools so.
	Reconcile(*pool.View, *acl.Policy) error
	// Rerouted and Due say when Reconcile is needed for reasons of the tier's own.
	Rerouted() <-chan struct{}
	Due(now time.Time) bool

	// Workers is how many there are.
	Workers() int
	// CheckInterfaces says why they cannot carry the node's traffic, or returns nil.
	CheckInterfaces() error
	// Describe adds the pools, and all that concerns packets, to a status that has its fleet.
	Describe(*admin.Status)

	// These are for other goroutines. CheckWorkers is also for the control goroutine.
	Inspector
	CheckWorkers() error
	Probe(ctx context.Context, member uint32, check *config.Health) error
	Learn([]flowrecord.SyncMessage) (flowrecord.SyncFailures, error)

	// HandOver takes a successor as far as its Commit. After an error the tier
	// carries on, or has abandoned the tenure.
	HandOver(command []string, listeners map[string]*os.File) (HandOverResult, error)
	// Close leaves the host as it was found, unless the process is a guest.
	Close() error
}

// Options are what the tier needs from its process.
type Options struct {
	Log    *zap.Logger
	Tenure *handover.Ownership
	// Do runs a function on the control goroutine, and Update reconciles there.
	Do     func(func() error) error
	Update func()
}

// Open leaves the workers paused, and the programs loaded but not attached. A
// configuration without a dataplane gets a tier that forwards nothing.
func Open(cfg *config.Config, options Options) (Tier, error) {
	if !cfg.HasDataplane() {
		return &httpOnly{ownership: options.Tenure}, nil
	}
	t := &tier{Options: options, cfg: cfg, interfaces: cfg.Dataplane.Interfaces}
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
	addresses *hostaddr.Holder
	tables    *dataplane.Tables
	engine    *dataplane.Engine
	prober    *pathprobe.Prober
	planner   *plan.Planner

	plan      atomic.Pointer[plan.Plan] // the one that the workers have
	installed *plan.HostState           // what the host has
	// The parts of the flow table whose memory is taken.
	flowsCommitted, translationsCommitted bool

	attachmentFiles flowstore.AttachmentFiles
	savedFlows      *flowstore.Reader // what an ordinary start restores
	mirror          *flowstore.Mirror
	cleanups        []func() error
}
