package backendhost

import (
	"errors"
	"fmt"
	"slices"
)

// step is a change to apply or to revert.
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

// planSteps returns the steps that lead from the applied changes to the needed ones.
// It adds before it removes, so that traffic is accepted throughout.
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
	// Addresses and filters are removed first, because ARP suppression must outlast the
	// addresses, and a qdisc its filters.
	for _, early := range []bool{true, false} {
		for _, c := range slices.Backward(applied) {
			if !needed[c.String()] && early == (c.Address != nil || c.Filter != nil) {
				steps = append(steps, step{c, true})
			}
		}
	}
	return steps, nil
}

// runSteps runs all the steps or none. A change enters the journal before it is
// applied and leaves it after it is reverted, so --undo works even after a kill.
func (j *journal) runSteps(steps []step, setups []setup) error {
	before := *j
	j.Applied = slices.Clone(j.Applied)
	for i, s := range steps {
		if !s.revert {
			j.add(s.change)
			if err := j.save(); err != nil {
				return before.rollBack(steps[:i], err)
			}
		}
		if err := s.run(); err != nil {
			return before.rollBack(steps[:i+1], err)
		}
		if s.revert {
			j.Applied = slices.DeleteFunc(j.Applied, s.sameTarget)
		}
	}
	j.Setups = setups
	if err := j.save(); err != nil {
		return before.rollBack(steps, err)
	}
	return nil
}

func (j *journal) add(c change) {
	if i := slices.IndexFunc(j.Applied, c.sameTarget); i >= 0 {
		j.Applied[i] = c
	} else {
		j.Applied = append(j.Applied, c)
	}
}

// rollBack undoes the steps that have run, which returns the host to the state in j.
func (j *journal) rollBack(steps []step, cause error) error {
	var failures []error
	for _, s := range slices.Backward(steps) {
		opposite := step{s.change, !s.revert}
		if i := slices.IndexFunc(j.Applied, s.sameTarget); i >= 0 && s.Filter != nil {
			opposite = step{change: j.Applied[i]} // restore the filter's previous rules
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
	if err := j.save(); err != nil && len(steps) > 0 {
		return errors.Join(cause, err)
	}
	return fmt.Errorf("nothing was changed: %w", cause)
}
