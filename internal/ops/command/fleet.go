package command

import (
	"fmt"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/policy/orders"
)

// OrderFleet gives an order here as it would the node's own, and then waits for the peers.
func (h *Handler) OrderFleet(o admin.FleetOrder) (_ []admin.Outcome, err error) {
	c, key := &h.components, orders.DrainKey(o.Pool, o.Backend)
	if c.Fleet == nil {
		return nil, admin.ErrNoFleet
	}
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
	return c.Fleet.Confirm(key)
}
