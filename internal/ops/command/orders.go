package command

import (
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/policy/orders"
)

// SetNodeDrained returns once the routers have been told.
func (h *Handler) SetNodeDrained(drained bool) (admin.Node, error) {
	store, effect := h.components.Orders, "the node is enabled"
	err := h.components.Queue.Do(func() error {
		if drained {
			store.Put(orders.Order{Kind: orders.NodeDrain, Since: time.Now()})
			effect = "the node is drained"
		} else {
			store.Lift(orders.NodeDrain, "")
		}
		h.components.Log.Info("the operator changed the node's state", zap.Bool("drained", drained))
		h.loop.Update()
		return nil
	})
	if err == nil {
		h.components.BGP.Await()
		err = h.components.Orders.AwaitSaved(effect)
	}
	if err != nil {
		return admin.Node{}, err
	}
	return h.Node()
}
