package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/sys/printable"
)

func reloadCommand() *cobra.Command {
	var f clientFlags
	var dryRun bool
	cmd := &cobra.Command{
		Use:   "reload",
		Short: "Apply the configuration file, or say why it is refused",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if dryRun {
				changes, err := f.client.DryRun(cmd.Context())
				return printResult(changes, err, f.asJSON, func(changes admin.ConfigDiff) {
					printChanges(changes)
					printLists(changes.Lists)
					printMemory(changes.Memory, true)
					fmt.Println("dry run: nothing was applied")
				})
			}
			result, err := f.client.Reload(cmd.Context())
			return printResult(result, err, f.asJSON, func(result admin.ReloadResult) {
				fmt.Println("reloaded", printable.Escape(result.File))
				printLists(result.Lists)
			})
		},
	}
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "show what would change, what share of each pool's slots would move, and the memory it would take")
	return f.addTo(cmd)
}
