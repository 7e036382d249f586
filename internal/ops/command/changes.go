package command

import (
	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/ops/diff"
)

// Reload returns once the file is in force, or with why it was refused.
func (h *Handler) Reload() (admin.ConfigState, error) {
	return ask(h.parts.Queue, func() (admin.ConfigState, error) {
		err := h.loop.Reload()
		_, state, _ := h.loop.InForce()
		return state, err
	})
}

// DryRun leaves the building of tables to its caller's goroutine, as does Rollback.
func (h *Handler) DryRun() (admin.Changes, error) {
	var before, after diff.State
	err := h.parts.Queue.Do(func() error {
		cfg, err := h.loop.Rehearse()
		if err == nil {
			before, after = h.foresee(cfg)
		}
		return err
	})
	if err != nil {
		return admin.Changes{}, err
	}
	return diff.Between(before, after), nil
}

// History starts with the revision in force.
func (h *Handler) History() ([]admin.Revision, error) {
	return ask(h.parts.Queue, func() ([]admin.Revision, error) { return h.parts.History.List(), nil })
}

// Rollback applies a revision, or for 0 the one that the current one replaced.
func (h *Handler) Rollback(number int) (result admin.Rollback, err error) {
	var before, after diff.State
	err = h.parts.Queue.Do(func() error {
		cfg, number, err := h.loop.Recall(number)
		if err != nil {
			return err
		}
		before, after = h.foresee(cfg)
		err = h.loop.Rollback(number, cfg)
		_, state, _ := h.loop.InForce()
		result.File, result.Revision = state.File, h.parts.History.List()[0]
		return err
	})
	if err == nil {
		result.Changes = diff.Between(before, after)
	}
	return result, err
}

// foresee returns the state in force, and the one that next would lead to.
func (h *Handler) foresee(next *config.Config) (before, after diff.State) {
	cfg, _, _ := h.loop.InForce()
	return diff.State{Config: cfg, Specs: h.parts.Pools.Specs()}, diff.State{Config: next, Specs: h.parts.Pools.Forecast(next.Pools)}
}
