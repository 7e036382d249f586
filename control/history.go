package control

import (
	"fmt"

	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/change"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/history"
)

// openHistory comes after the take-over: until then the folder may be a predecessor's.
func (b *balancer) openHistory(source config.Source) {
	var err error
	if b.history, err = history.Open(b.cfg.StateDir); err != nil {
		b.Log.Warn("starting without the earlier configurations", zap.Error(err))
	}
	b.remember(source)
}

func (b *balancer) remember(source config.Source) {
	b.applied.RolledBackTo = 0
	b.warnUnsaved(b.history.Add(source, change.SizeOf(b.cfg).String()))
}

func (b *balancer) warnUnsaved(err error) {
	if err != nil {
		b.Log.Warn("cannot save the history in state_dir; it lasts only as long as this process", zap.Error(err))
	}
}

// foresee returns the state in force, and the one that cfg would lead to.
func (b *balancer) foresee(cfg *config.Config) (before, after change.State) {
	return change.State{Config: b.cfg, Specs: b.pools.Specs()}, change.State{Config: cfg, Specs: b.pools.Forecast(cfg.Pools)}
}

// DryRun leaves the building of tables to its caller's goroutine, as does Rollback.
func (c commands) DryRun() (admin.Changes, error) {
	var before, after change.State
	err := c.do(func() error {
		_, cfg, err := c.readAgain()
		if err == nil {
			err = c.vet(cfg)
		}
		if err == nil {
			before, after = c.foresee(cfg)
		}
		return err
	})
	if err != nil {
		return admin.Changes{}, err
	}
	return change.Between(before, after), nil
}

func (c commands) History() (revisions []admin.Revision, err error) {
	err = c.do(func() error {
		revisions = c.history.List()
		return nil
	})
	return revisions, err
}

func (c commands) Rollback(number int) (admin.Rollback, error) {
	result := admin.Rollback{File: c.File}
	var before, after change.State
	err := c.do(func() error {
		if c.etcd != nil && number == 0 {
			return errRollbackOfOneNode
		}
		source, number, err := c.history.Find(number)
		if err != nil {
			return err
		}
		cfg, err := c.parseNext(source)
		if err != nil {
			return err
		}
		before, after = c.foresee(cfg)
		err = c.rollback(number, cfg)
		result.Revision = c.history.List()[0]
		return err
	})
	if err == nil {
		result.Changes = change.Between(before, after)
	}
	return result, err
}

func (b *balancer) rollback(number int, cfg *config.Config) error {
	defer notifyReloading()()
	if err := b.adopt(cfg); err != nil {
		return err
	}
	b.update()
	b.applied.RolledBackTo = number
	b.warnUnsaved(b.history.Returned(number))
	b.Log.Warn("rolled back; the next reload, upgrade or restart applies the file again", zap.Int("revision", number), zap.String("file", b.File))
	if b.trouble != nil {
		return fmt.Errorf("revision %d is in force, but: %w", number, b.trouble)
	}
	return nil
}
