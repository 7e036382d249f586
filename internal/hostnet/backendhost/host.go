package backendhost

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
)

// Host is the network namespace of the calling thread.
type Host struct {
	StateDir string // holds the journal; namespaces can share one
	DryRun   bool   // change nothing, and need no privileges
}

// Report lists the changes that were made or, in a dry run, would be made.
type Report struct {
	Changes []string
	Script  []string // the same, as lines for a shell
	Notes   []string // what the operator should know
}

// Apply configures the host for a request, in addition to earlier requests. It
// replaces an earlier one for the same mode and VIP. After an error the host is
// unchanged.
func (h Host) Apply(r Request) (Report, error) {
	added, notes, err := planSetups(r)
	if err != nil {
		return Report{}, err
	}
	report, err := h.update(r.command(), func(setups []setup) []setup {
		return append(removeSetups(setups, r.Mode, r.VIPs), added...)
	})
	report.Notes = notes
	return report, err
}

// Undo reverts the changes made for a mode and some VIPs, except those that other
// setups still need. An empty mode matches every mode, and no VIPs every VIP.
func (h Host) Undo(mode Mode, vips []netip.Addr) (Report, error) {
	self := command{"fwd", "backend", "--undo"}
	if mode != "" {
		self = append(self, "--mode", string(mode))
	}
	return h.update(with(self, "--vip", vips...), func(setups []setup) []setup { return removeSetups(setups, mode, vips) })
}

// update edits the journal's list of setups and makes the host match it. self is the
// equivalent fwd command, for the report's script.
func (h Host) update(self command, edit func([]setup) []setup) (report Report, err error) {
	defer func() {
		if errors.Is(err, os.ErrPermission) && !h.DryRun {
			err = fmt.Errorf("%w: run it as root, or see the commands with --dry-run", err)
		}
	}()
	if !h.DryRun {
		folder, err := lockDir(h.StateDir)
		if err != nil {
			return Report{}, err
		}
		defer folder.Close()
	}
	j, err := loadJournal(h.StateDir)
	if err != nil {
		return Report{}, err
	}
	setups := edit(j.Setups)
	steps, err := planSteps(mergeNeeds(setups), j.Applied)
	if err == nil && !h.DryRun {
		err = j.runSteps(steps, setups)
	}
	if err != nil {
		return Report{}, err
	}
	if h.StateDir != DefaultStateDir {
		self = append(self, "--state-dir", h.StateDir)
	}
	return describe(steps, self), nil
}

func describe(steps []step, self command) (report Report) {
	for _, s := range steps {
		report.Changes = append(report.Changes, s.String())
		commands, revert := s.setting().commands()
		if s.revert {
			commands = revert
		}
		for _, c := range commands {
			report.Script = append(report.Script, c.String())
		}
	}
	if slices.ContainsFunc(steps, func(s step) bool { return s.Filter != nil }) {
		for i := range report.Script {
			report.Script[i] = "#   " + report.Script[i]
		}
		report.Script = slices.Concat(
			[]string{"# Only fwd can attach or remove its BPF decapsulator. Besides that, it does:"},
			report.Script, []string{self.String()})
	}
	return report
}
