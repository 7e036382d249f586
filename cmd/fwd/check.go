package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/ops/diff"
	"example.com/fwd/internal/ops/footprint"
	"example.com/fwd/internal/sys/memory"
	"example.com/fwd/internal/sys/printable"
)

// checkResult is what `fwd check --json` prints.
type checkResult struct {
	File     string       `json:"file"`
	Valid    bool         `json:"valid"`
	Errors   []checkError `json:"errors"`
	Warnings []checkError `json:"warnings,omitempty"`
	// Etcd is set for a file whose pools and services come from etcd.
	Etcd      bool             `json:"etcd,omitempty"`
	Memory    *admin.Memory    `json:"memory,omitempty"`
	Unchecked []uncheckedPorts `json:"unchecked,omitempty"`
	Lists     []admin.ListFile `json:"lists,omitempty"`
	*diff.Size
	*admin.ConfigDiff
}

type checkError struct {
	File    string `json:"file"`
	Line    int    `json:"line,omitempty"`
	Message string `json:"message"`
}

// uncheckedPorts are those of a pool that get traffic, but that its health check leaves out.
type uncheckedPorts struct {
	Pool   string   `json:"pool"`
	Ports  []string `json:"ports"`
	Remedy string   `json:"remedy"`
}

func findUnchecked(cfg *config.Config) (found []uncheckedPorts) {
	for _, p := range cfg.Pools {
		if p.Health == nil || len(p.Health.Unchecked) == 0 {
			continue
		}
		remedy := "list under health.port those that must be open"
		if p.Health.Type == config.HealthPath {
			remedy = fmt.Sprintf("a path check covers %d listen addresses of packet services, so give a port that must be open one of its own", config.MaxCheckedPorts)
		} else if p.Health.ServicePortInRange && len(p.Health.Ports) == 0 {
			remedy = "no port of a range has to be open, so the check may miss a stopped server until health.port names one"
		}
		found = append(found, uncheckedPorts{p.Name, p.Health.Unchecked, remedy})
	}
	return found
}

func checkCommand() *cobra.Command {
	var (
		file, against string
		asJSON        bool
	)
	cmd := &cobra.Command{
		Use:   "check -c FILE",
		Short: "Validate a configuration file, without privileges",
		Args:  cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			result, err := checkFile(file, against)
			return errors.Join(err, printResult(result, nil, asJSON, printCheck))
		},
	}
	fileFlag(cmd, &file)
	cmd.Flags().StringVar(&against, "against", "", "also show what changes from the `OLD` file, and what share of each pool's slots moves")
	jsonFlag(cmd, &asJSON)
	return cmd
}

func checkFile(file, against string) (checkResult, error) {
	result := checkResult{File: file, Errors: []checkError{}}
	var old *config.Config
	cfg, err := config.Load(file)
	if err == nil {
		size := diff.SizeOf(cfg)
		result.Etcd = cfg.Etcd != nil
		result.Valid, result.Size = true, &size
		result.Unchecked = findUnchecked(cfg)
		for _, w := range cfg.Warnings {
			result.Warnings = append(result.Warnings, checkError{w.At.File, w.At.Line, w.Message})
		}
		if against != "" {
			old, err = config.Load(against)
		}
	}
	configErrs, _ := errors.AsType[config.Errors](err)
	for _, e := range configErrs {
		result.Errors = append(result.Errors, checkError{e.At.File, e.At.Line, e.Message})
	}
	var running footprint.Estimate
	if old != nil {
		running = footprint.Of(old)
		changes := diff.Between(diff.AllHealthy(old), diff.AllHealthy(cfg))
		result.ConfigDiff = &changes
	}
	if result.Valid {
		result.Memory = footprint.Of(cfg).Report(running)
		result.Lists = diff.Lists(old, cfg)
	}
	return result, err
}

func printCheck(result checkResult) {
	if result.Etcd {
		fmt.Printf("%s is valid; its pools and services come from etcd, and `fwd push --dry-run` checks those\n", printable.Escape(result.File))
	} else if result.Valid {
		fmt.Printf("%s is valid: %s\n", printable.Escape(result.File), result.Size)
	}
	printLists(result.Lists)
	for _, w := range result.Warnings {
		fmt.Printf("warning: %s:%d: %s\n", printable.Escape(w.File), w.Line, printable.Escape(w.Message))
	}
	for _, u := range result.Unchecked {
		fmt.Printf("warning: pool %s has unchecked ports: %s; %s\n", u.Pool, strings.Join(u.Ports, ", "), u.Remedy)
	}
	if result.ConfigDiff != nil {
		printChanges(*result.ConfigDiff)
	}
	printMemory(result.Memory, result.ConfigDiff != nil)
}

func printLists(files []admin.ListFile) {
	for _, f := range files {
		name, noun := f.Key+" "+printable.Escape(f.File), "prefixes"
		if f.Prefixes == 1 {
			noun = "prefix"
		}
		fmt.Printf("%s: %d %s\n", name, f.Prefixes, noun)
		for _, warning := range f.Warnings {
			fmt.Printf("warning: %s %s\n", name, printable.Escape(warning))
		}
	}
}

// printMemory prints nothing for nil, which an older fwd sends.
func printMemory(m *admin.Memory, asChange bool) {
	if m == nil {
		return
	}
	var largest []string
	for i, part := range m.Parts {
		if i < 3 && part.Bytes >= 1<<20 {
			largest = append(largest, memory.Format(part.Bytes)+" for "+part.Name)
		}
	}
	fmt.Printf("memory: about %s, with %s\n", memory.Format(m.Bytes), strings.Join(largest, ", "))
	if asChange && m.ExtraBytes >= 1<<20 {
		fmt.Printf("memory: the reload takes %s on top of what the previous configuration has\n", memory.Format(m.ExtraBytes))
	}
}

func printChanges(report admin.ConfigDiff) {
	if len(report.Changes) == 0 {
		fmt.Println("no setting changes")
	}
	for _, c := range report.Changes {
		if c.Before != "" {
			fmt.Printf("%-7s  %s: %s -> %s\n", c.Kind, c.Key, c.Before, c.After)
		} else {
			fmt.Printf("%-7s  %s\n", c.Kind, c.Key)
		}
	}
	for _, table := range report.Tables {
		printTableChange(table, len(report.Changes) > 0)
	}
	if len(report.Restart) > 0 {
		fmt.Printf("a reload cannot apply %s: that needs a restart\n", strings.Join(report.Restart, ", "))
	}
}

func printTableChange(t admin.TableChange, changed bool) {
	unknown := len(t.Unresolved) > 0 && changed
	if t.Moved == 0 && !unknown {
		return
	}
	fmt.Printf("pool %s (%s): %.2f%% of the slots move", t.Pool, t.Table, 100*t.Moved)
	if t.SlotsBefore != t.SlotsAfter {
		fmt.Printf("; the table goes from %d slots to %d", t.SlotsBefore, t.SlotsAfter)
	}
	if unknown {
		fmt.Printf(", not counting the unknown addresses of %s", strings.Join(t.Unresolved, ", "))
	}
	fmt.Println()
}
