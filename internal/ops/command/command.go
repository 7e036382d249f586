// Package command carries out the admin socket's requests on a running balancer. A Handler
// (command.go) passes each request through a Queue (queue.go) to the control goroutine,
// which owns the components.
package command

import (
	"errors"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/cluster/anycast"
	"example.com/fwd/internal/cluster/fleet"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l4"
	"example.com/fwd/internal/l7"
	"example.com/fwd/internal/ops/etcd"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/policy/orders"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/sys/logqueue"
)

// busyTimeout is how long `fwd ready` waits for the control goroutine. After that it gets
// the previous answer.
const busyTimeout = 200 * time.Millisecond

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
	Anycast  *anycast.Announcer
	Fleet    *fleet.Node        // nil: the node is alone
	Etcd     *etcd.Subscription // nil: the file has the pools and services
}

// Loop is the control loop. Its methods may be called only on the control goroutine.
type Loop interface {
	// CurrentConfig returns the configuration in force, its reload statistics, and the
	// error of the latest reconcile.
	CurrentConfig() (cfg *config.Config, state admin.ConfigState, reconcileErr error)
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

// Node says whether the node should be sent traffic.
func (h *Handler) Node() (state admin.Node, err error) {
	err = h.components.Queue.doBefore(time.After(busyTimeout), func() error {
		state = h.components.Anycast.Evaluate()
		return nil
	})
	if errors.Is(err, errBusy) {
		return h.components.Anycast.LastState(), nil
	}
	return state, err
}
