// Package command carries out the admin socket's requests on a running balancer.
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
	"example.com/fwd/internal/ops/history"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/pool"
)

// busyPatience is how long `fwd ready` waits for the control goroutine before it
// gets the previous answer.
const busyPatience = 200 * time.Millisecond

// Parts are what a balancer is made of. None is replaced once it has started.
type Parts struct {
	Log      *zap.Logger
	Queue    *Queue
	Pools    *pool.Manager
	Access   *acl.Manager
	Packets  l4.Tier
	HTTP     *l7.Tier
	Standing *anycast.Standing
	History  *history.History
	Fleet    *fleet.Node        // nil: the node is alone
	Etcd     *etcd.Subscription // nil: the file has the pools and services
}

// Loop is what only the control goroutine can do, and may be called only there.
type Loop interface {
	// InForce returns the configuration, how it came to be, and why the host is
	// not as it needs it, if so.
	InForce() (cfg *config.Config, state admin.ConfigState, trouble error)
	// Update returns once the workers act on the pools and blocks as they are.
	Update()
	Reload() error
	// Rehearse returns what Reload would apply, or why it would refuse.
	Rehearse() (*config.Config, error)
	// Recall returns a revision's configuration and number, for Rollback.
	Recall(number int) (*config.Config, int, error)
	Rollback(number int, cfg *config.Config) error
	Upgrade(binary string) (admin.Upgrade, error)
}

// Handler is an admin.Balancer. Its methods are for any goroutine but the control goroutine.
type Handler struct {
	l4.Inspector
	parts     Parts
	loop      Loop
	version   string
	startedAt time.Time
}

// New returns the handler for a balancer that has started.
func New(parts Parts, loop Loop, version string, startedAt time.Time) *Handler {
	return &Handler{parts.Packets, parts, loop, version, startedAt}
}

// Stopped is closed when the balancer stops or has handed over.
func (h *Handler) Stopped() <-chan struct{} { return h.parts.Queue.Stopped() }

// Upgrade returns once another process forwards.
func (h *Handler) Upgrade(binary string) (admin.Upgrade, error) {
	return ask(h.parts.Queue, func() (admin.Upgrade, error) { return h.loop.Upgrade(binary) })
}

// Node says whether the node should be sent traffic.
func (h *Handler) Node() (state admin.Node, err error) {
	err = h.parts.Queue.doBefore(time.After(busyPatience), func() error {
		state = h.parts.Standing.Judge()
		return nil
	})
	if errors.Is(err, errBusy) {
		return h.parts.Standing.LastVerdict(), nil
	}
	return state, err
}

// SetNodeDrained returns once the routers have been told.
func (h *Handler) SetNodeDrained(drained bool) (admin.Node, error) {
	return ask(h.parts.Queue, func() (admin.Node, error) { return h.parts.Standing.SetDrained(drained) })
}
