package command

import (
	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/ops/diff"
)

// Reload returns once the file is in force, or with the reason why it was refused.
func (h *Handler) Reload() (admin.ConfigState, error) {
	return query(h.components.Queue, func() (admin.ConfigState, error) {
		err := h.loop.Reload()
		_, state, _ := h.loop.CurrentConfig()
		return state, err
	})
}

// DryRun reports what a reload would change. Comparing builds Maglev tables, so it runs on
// the caller's goroutine and does not hold up the control loop.
func (h *Handler) DryRun() (admin.ConfigDiff, error) {
	var before, after diff.State
	err := h.components.Queue.Do(func() error {
		cfg, err := h.loop.DryRun()
		if err == nil {
			before, after = h.statesAround(cfg)
		}
		return err
	})
	if err != nil {
		return admin.ConfigDiff{}, err
	}
	return diff.Between(before, after), nil
}

// History lists the revisions, starting with the one in force.
func (h *Handler) History() ([]admin.Revision, error) {
	return query(h.components.Queue, func() ([]admin.Revision, error) { return h.components.History.List(), nil })
}

// Rollback applies a revision. Number 0 means the one that the current revision replaced.
func (h *Handler) Rollback(number int) (result admin.RollbackResult, err error) {
	var before, after diff.State
	err = h.components.Queue.Do(func() error {
		cfg, number, err := h.loop.LoadRevision(number)
		if err != nil {
			return err
		}
		before, after = h.statesAround(cfg)
		err = h.loop.Rollback(number, cfg)
		_, state, _ := h.loop.CurrentConfig()
		result.File, result.Revision = state.File, h.components.History.List()[0]
		return err
	})
	if err == nil {
		result.ConfigDiff = diff.Between(before, after)
	}
	return result, err
}

// statesAround returns the current state, and the state that applying next would lead to.
func (h *Handler) statesAround(next *config.Config) (before, after diff.State) {
	cfg, _, _ := h.loop.CurrentConfig()
	return diff.State{Config: cfg, Specs: h.components.Pools.Specs()}, diff.State{Config: next, Specs: h.components.Pools.Forecast(next.Pools)}
}
