package command

import (
	"fmt"
	"net/netip"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/policy/acl"
)

// Block blocks a prefix for a duration, or until Unblock if the duration is 0.
func (h *Handler) Block(prefix string, duration time.Duration) (acl.Block, error) {
	return h.changeBlocks("blocked", prefix, func(p netip.Prefix, now time.Time) (acl.Block, error) {
		return h.components.Access.Block(p, duration, now)
	})
}

// Unblock undoes Block.
func (h *Handler) Unblock(prefix string) (acl.Block, error) {
	return h.changeBlocks("unblocked", prefix, h.components.Access.Unblock)
}

// changeBlocks applies a change, which takes effect even if it could not be saved.
func (h *Handler) changeBlocks(what, text string, change func(netip.Prefix, time.Time) (acl.Block, error)) (acl.Block, error) {
	prefix, err := acl.ParsePrefix(text)
	if err != nil {
		return acl.Block{}, fmt.Errorf("%.120q %w", text, err)
	}
	return query(h.components.Queue, func() (acl.Block, error) {
		block, err := change(prefix, time.Now())
		if block.Prefix.IsValid() {
			h.loop.Update()
			h.components.Log.Info(what, zap.Stringer("prefix", block.Prefix), zap.Error(err))
		}
		return block, err
	})
}

// Blocks lists the blocks in force.
func (h *Handler) Blocks() ([]acl.Block, error) {
	return query(h.components.Queue, func() ([]acl.Block, error) { return h.components.Access.Blocks(), nil })
}
