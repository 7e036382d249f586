package backendhost

import (
	"errors"
	"fmt"
	"slices"
)

// step is a change to make or to take back.
type step struct {
	change
	revert bool
}

func (s step) String() string {
	switch {
	case s.Sysctl != nil && s.revert:
		return fmt.Sprintf("restore %s = %s", s.Sysctl.key(), s.Sysctl.Previous)
	case s.revert:
		return "remove " + s.change.String()
	case s.Sysctl != nil || s.Filter != nil:
		return "set " + s.change.String()
	}
	return "add " + s.change.String()
}

func (s step) run() error {
	run := s.setting().apply
	if s.revert {
		run = s.setting().revert
	}
	if err := run(); err != nil {
		return fmt.Errorf("%s: %w", s, err)
	}
	return nil
}

// planSteps adds what is missing before it removes what is no longer needed, so
// that traffic has a way in throughout.
func planSteps(needs, applied []change) (steps []step, err error) {
	needed := map[string]bool{}
	for _, c := range needs {
		needed[c.String()] = true
		satisfied, err := c.setting().satisfied()
		if err != nil {
			return nil, fmt.Errorf("look for %s: %w", c, err)
		}
		if !satisfied {
			steps = append(steps, step{change: c})
		}
	}
	// Addresses go first: ARP suppression must outlast them, and qdiscs their filters.
	for _, early := range []bool{true, false} {
		for _, c := range slices.Backward(applied) {
			if !needed[c.String()] && early == (c.Address != nil || c.Filter != nil) {
				steps = append(steps, step{c, true})
			}
		}
	}
	return steps, nil
}

// runSteps runs all the steps or none. A change is recorded before it is made
// and until it is gone, so that --undo works even after a kill.
func (r *journal) runSteps(steps []step, setups []setup) error {
	before := *r
	r.Applied = slices.Clone(r.Applied)
	for i, s := range steps {
		if !s.revert {
			r.add(s.change)
			if err := r.save(); err != nil {
				return before.rollBack(steps[:i], err)
			}
		}
		if err := s.run(); err != nil {
			return before.rollBack(steps[:i+1], err)
		}
		if s.revert {
			r.Applied = slices.DeleteFunc(r.Applied, s.sameTarget)
		}
	}
	r.Setups = setups
	if err := r.save(); err != nil {
		return before.rollBack(steps, err)
	}
	return nil
}

func (r *journal) add(c change) {
	if i := slices.IndexFunc(r.Applied, c.sameTarget); i >= 0 {
		r.Applied[i] = c
	} else {
		r.Applied = append(r.Applied, c)
	}
}

// rollBack returns the host to the state that r records, after the given steps.
func (r *journal) rollBack(steps []step, cause error) error {
	var failures []error
	for _, s := range slices.Backward(steps) {
		opposite := step{s.change, !s.revert}
		if i := slices.IndexFunc(r.Applied, s.sameTarget); i >= 0 && s.Filter != nil {
			opposite = step{change: r.Applied[i]} // the rules that it had
		}
		if !opposite.revert {
			if satisfied, _ := opposite.setting().satisfied(); satisfied {
				continue
			}
		}
		failures = append(failures, opposite.run())
	}
	if err := errors.Join(failures...); err != nil {
		return fmt.Errorf("%w\nGoing back failed too; `fwd backend --undo` tries again: %w", cause, err)
	}
	if err := r.save(); err != nil && len(steps) > 0 {
		return errors.Join(cause, err)
	}
	return fmt.Errorf("nothing was changed: %w", cause)
}
