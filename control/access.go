package control

import (
	"fmt"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/access"
	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
)

// prepareAccess never fails: a balancer that does not start is worse than a
// prefix that must be blocked again.
func (b *balancer) prepareAccess(cfg *config.Config) error {
	b.access = access.NewKeeper(cfg.StateDir)
	if err := b.access.Restore(time.Now()); err != nil {
		b.Log.Warn("the saved blocks are unusable, so nothing is blocked: block it again", zap.Error(err))
	}
	return nil
}

func (b *balancer) expireBlocks(now time.Time) {
	lifted := b.access.Tick(now)
	for _, block := range lifted {
		b.Log.Info("a block ran out", zap.Stringer("prefix", block.Prefix))
	}
	if lifted != nil {
		b.update()
	}
}

func (b *balancer) accessStatus() admin.Access {
	status := admin.Access{Prefixes: b.cfg.Access.Prefixes, Blocks: len(b.access.Blocks())}
	if atlas := b.cfg.Access.Atlas; atlas != nil {
		status.CountryNetworks = atlas.Len()
	}
	return status
}

// changeBlocks enforces a change also if it could not be saved.
func (c commands) changeBlocks(what string, change func() (access.Block, error)) (block access.Block, err error) {
	err = c.do(func() (err error) {
		if block, err = change(); block.Prefix.IsValid() {
			c.update()
			c.Log.Info(what, zap.Stringer("prefix", block.Prefix), zap.Error(err))
		}
		return err
	})
	return block, err
}

func (c commands) Block(text string, lasting time.Duration) (access.Block, error) {
	prefix, err := access.ParsePrefix(text)
	if err != nil {
		return access.Block{}, fmt.Errorf("%.120q %w", text, err)
	}
	return c.changeBlocks("blocked", func() (access.Block, error) { return c.access.Block(prefix, lasting, time.Now()) })
}

func (c commands) Unblock(text string) (access.Block, error) {
	prefix, err := access.ParsePrefix(text)
	if err != nil {
		return access.Block{}, fmt.Errorf("%.120q %w", text, err)
	}
	return c.changeBlocks("unblocked", func() (access.Block, error) { return c.access.Unblock(prefix, time.Now()) })
}

func (c commands) Blocks() (blocks []access.Block, err error) {
	err = c.do(func() error {
		blocks = c.access.Blocks()
		return nil
	})
	return blocks, err
}
