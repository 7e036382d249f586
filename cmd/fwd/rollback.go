package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strconv"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/sys/printable"
	"example.com/fwd/internal/sys/shell"
)

func rollbackCommand() *cobra.Command {
	var f clientFlags
	var fleet fleetFlags
	var number int
	var list bool
	cmd := &cobra.Command{
		Use:   "rollback [REVISION]",
		Short: "Return to one of the last five configurations",
		Long: `Applies the configuration that the current one replaced, or a revision from
--list. The file on disk is left as it is, so the next reload, upgrade or
restart applies that file again.

With --fleet, all nodes that follow etcd return to an earlier version there.`,
		Args: cobra.MaximumNArgs(1),
		PreRunE: func(cmd *cobra.Command, args []string) (err error) {
			if err := fleet.checkRollback(cmd, list); err != nil {
				return err
			}
			if len(args) == 0 {
				return nil
			}
			if list {
				return errors.New("--list takes no revision")
			}
			number, err = strconv.Atoi(args[0])
			if err != nil || number < 1 {
				return fmt.Errorf("%q is not a revision: give a number from `fwd rollback --list`", args[0])
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, _ []string) error {
			if fleet.file != "" {
				return fleet.rollback(cmd.Context(), number, list, f.asJSON)
			}
			if list {
				revisions, err := f.client.History(cmd.Context())
				return printResult(revisions, err, f.asJSON, printRevisions)
			}
			result, err := f.client.Rollback(cmd.Context(), number)
			return printResult(result, err, f.asJSON, printRollback)
		},
	}
	f.addTo(cmd) // first, since the fleet flags refer to --socket
	fleet.addToRollback(cmd)
	cmd.Flags().BoolVar(&list, "list", false, "list the kept configurations, and change nothing")
	return cmd
}

func printRevisions(revisions []admin.Revision) {
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "REVISION\tAPPLIED\tHAS\tCOPY")
	for _, r := range revisions {
		name := strconv.Itoa(r.Number)
		if r.InForce {
			name += " (in force)"
		} else if r.Number == revisions[0].Replaced {
			name += " (previous)"
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", name, r.AppliedAt.Local().Format(time.DateTime), printable.Escape(r.Summary), printable.Escape(cmp.Or(r.Copy, "in memory only")))
	}
	_ = table.Flush() // it fails only if standard output is closed
}

func printRollback(result admin.RollbackResult) {
	fmt.Printf("rolled back to revision %d\n", result.Revision.Number)
	printChanges(result.ConfigDiff)
	fmt.Printf("%s is unchanged, and the next reload, upgrade or restart applies it again.\n", printable.Escape(result.File))
	if result.Revision.Copy != "" {
		fmt.Printf("To keep this revision: cp %s %s\n", shell.Quote(result.Revision.Copy), shell.Quote(result.File))
	}
}
