// Package command carries out the admin socket's requests on a running balancer. A Handler
// (command.go) passes each request through a Queue (queue.go) to the control goroutine,
// which owns the components.
package command

import (
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/cluster/bgp"
	"example.com/fwd/internal/cluster/fleet"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l4"
	"example.com/fwd/internal/l7"
	"example.com/fwd/internal/ops/etcd"
	"example.com/fwd/internal/ops/verdict"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/policy/orders"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/sys/logqueue"
)

// Components are the parts of a balancer. None is replaced after the start.
type Components struct {
	Log      *zap.Logger
	LogQueue *logqueue.Queue // behind Log
	Queue    *Queue
	Orders   *orders.Store
	Pools    *pool.Manager
	Access   *acl.Manager
	Packets  l4.Tier
	HTTP     *l7.Tier
	Verdict  *verdict.Keeper
	BGP      *bgp.Speaker
	Fleet    *fleet.Node        // nil: the node is alone
	Etcd     *etcd.Subscription // nil: the file has the pools and services
}

// Loop is the control loop. Its methods may be called only on the control goroutine.
type Loop interface {
	// CurrentConfig returns the configuration in force, and its reload statistics.
	CurrentConfig() (*config.Config, admin.ConfigState)
	// Judge brings the verdict up to date, and returns it.
	Judge() *verdict.Verdict
	// Update returns once the workers use the current pools and blocks.
	Update()
}

// Handler implements admin.Balancer. Its methods wait for the control goroutine, so they
// must not be called on it.
type Handler struct {
	l4.Inspector
	admin.ConfigCommands // these do their slow work beside the loop
	components           Components
	loop                 Loop
	version              string
	startedAt            time.Time
}

// New returns the handler for a balancer that has started.
func New(components Components, loop Loop, changes admin.ConfigCommands, version string, startedAt time.Time) *Handler {
	return &Handler{components.Packets, changes, components, loop, version, startedAt}
}

// Stopped is closed when the balancer stops or has handed over.
func (h *Handler) Stopped() <-chan struct{} { return h.components.Queue.stopped }

// Node returns the current verdict on the node. It does not wait for the control goroutine.
func (h *Handler) Node() (admin.Node, error) {
	select {
	case <-h.Stopped():
		return admin.Node{}, admin.ErrStopping
	default:
		return h.components.Verdict.Current().Node, nil
	}
}
