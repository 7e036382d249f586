package command

import (
	"fmt"
	"net/netip"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/policy/orders"
)

// Block blocks a prefix for a duration, or until Unblock if the duration is 0.
func (h *Handler) Block(prefix string, duration time.Duration) (acl.Block, error) {
	return h.block(orders.Block, prefix, duration)
}

func (h *Handler) block(kind orders.Kind, prefix string, duration time.Duration) (acl.Block, error) {
	return h.changeBlocks("blocked", prefix, func(p netip.Prefix) (acl.Block, error) {
		return h.components.Access.Block(kind, p, duration, time.Now())
	})
}

// Unblock undoes Block.
func (h *Handler) Unblock(prefix string) (acl.Block, error) { return h.unblock(orders.Block, prefix) }

func (h *Handler) unblock(kind orders.Kind, prefix string) (acl.Block, error) {
	return h.changeBlocks("unblocked", prefix, func(p netip.Prefix) (acl.Block, error) { return h.components.Access.Unblock(kind, p) })
}

// changeBlocks applies a change, which takes effect even if it could not be saved.
func (h *Handler) changeBlocks(what, text string, change func(netip.Prefix) (acl.Block, error)) (acl.Block, error) {
	prefix, err := acl.ParsePrefix(text)
	if err != nil {
		return acl.Block{}, fmt.Errorf("%.120q %w", text, err)
	}
	block, err := query(h.components.Queue, func() (acl.Block, error) {
		defer h.loop.Update()
		return change(prefix)
	})
	if err != nil {
		return block, err
	}
	h.components.Log.Info(what, zap.Stringer("prefix", prefix), zap.Bool("fleet", block.Fleet))
	return block, h.components.Orders.AwaitSaved(prefix.String() + " is " + what)
}

// Blocks lists the blocks in force.
func (h *Handler) Blocks() ([]acl.Block, error) {
	return query(h.components.Queue, func() ([]acl.Block, error) { return h.components.Access.Blocks(), nil })
}
