package command

import (
	"fmt"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/policy/orders"
)

// OrderFleet gives an order here as it would the node's own, and then waits for the peers.
func (h *Handler) OrderFleet(o admin.FleetOrder) (_ []admin.Outcome, err error) {
	c := &h.components
	if c.Fleet == nil {
		return nil, admin.ErrNoFleet
	}
	o.Backend, err = h.resolveInFleet(o)
	if err != nil {
		return nil, err
	}
	key := orders.DrainKey(o.Pool, o.Backend)
	var block acl.Block
	switch o.Verb {
	case "drain":
		err = h.changeBackend(c.Pools.DrainFleet, o.Pool, o.Backend, "is draining in the fleet")
	case "enable":
		err = h.changeBackend(c.Pools.EnableFleet, o.Pool, o.Backend, "is enabled in the fleet")
	case "block":
		block, err = h.block(orders.FleetBlock, o.Prefix, o.For)
		key = block.Prefix.String()
	case "unblock":
		block, err = h.unblock(orders.FleetBlock, o.Prefix)
		key = block.Prefix.String()
	case "check":
	default:
		err = fmt.Errorf("%.40q is no order; give drain, enable, block, unblock or check", o.Verb)
	}
	if err != nil {
		return nil, err
	}
	outcomes, err := c.Fleet.Confirm(key)
	for i := range outcomes {
		outcomes[i].Backend = o.Backend
	}
	return outcomes, err
}

// resolveInFleet adds the port here, so that every node acts on the same backend. The fleet's
// drain of one that has left the file can still be named.
func (h *Handler) resolveInFleet(o admin.FleetOrder) (string, error) {
	var drained []string
	for _, drain := range h.components.Orders.List(orders.FleetDrain) {
		if pool, backend := drain.Drained(); pool == o.Pool && o.Verb != "drain" {
			drained = append(drained, backend)
		}
	}
	return h.resolve(o.Pool, o.Backend, drained)
}
