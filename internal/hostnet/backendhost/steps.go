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
		return fmt.Sprintf("restore %s = %s", s.Sysctl.key(), s.Sysctl.Was)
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

// stepsTo adds what is missing before it removes what is no longer needed, so
// that traffic has a way in throughout.
func stepsTo(needs, made []change) (steps []step, err error) {
	needed := map[string]bool{}
	for _, c := range needs {
		needed[c.String()] = true
		holds, err := c.setting().holds()
		if err != nil {
			return nil, fmt.Errorf("look for %s: %w", c, err)
		}
		if !holds {
			steps = append(steps, step{change: c})
		}
	}
	// Addresses go first: ARP suppression must outlast them, and qdiscs their filters.
	for _, early := range []bool{true, false} {
		for _, c := range slices.Backward(made) {
			if !needed[c.String()] && early == (c.Address != nil || c.Filter != nil) {
				steps = append(steps, step{c, true})
			}
		}
	}
	return steps, nil
}

// carryOut runs all the steps or none. A change is recorded before it is made
// and until it is gone, so that --undo works even after a kill.
func (r *record) carryOut(steps []step, setups []setup) error {
	before := *r
	r.Made = slices.Clone(r.Made)
	for i, s := range steps {
		if !s.revert {
			r.remember(s.change)
			if err := r.save(); err != nil {
				return before.rollBack(steps[:i], err)
			}
		}
		if err := s.run(); err != nil {
			return before.rollBack(steps[:i+1], err)
		}
		if s.revert {
			r.Made = slices.DeleteFunc(r.Made, s.sameThing)
		}
	}
	r.Setups = setups
	if err := r.save(); err != nil {
		return before.rollBack(steps, err)
	}
	return nil
}

func (r *record) remember(c change) {
	if i := slices.IndexFunc(r.Made, c.sameThing); i >= 0 {
		r.Made[i] = c
	} else {
		r.Made = append(r.Made, c)
	}
}

// rollBack returns the host to the state that r records, after the given steps.
func (r *record) rollBack(steps []step, cause error) error {
	var failures []error
	for _, s := range slices.Backward(steps) {
		opposite := step{s.change, !s.revert}
		if i := slices.IndexFunc(r.Made, s.sameThing); i >= 0 && s.Filter != nil {
			opposite = step{change: r.Made[i]} // the rules that it had
		}
		if !opposite.revert {
			if holds, _ := opposite.setting().holds(); holds {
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
