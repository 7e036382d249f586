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
					printMemory(changes.Memory, true)
					fmt.Println("dry run: nothing was applied")
				})
			}
			state, err := f.client.Reload(cmd.Context())
			return printResult(state, err, f.asJSON, func(state admin.ConfigState) { fmt.Println("reloaded", printable.Escape(state.File)) })
		},
	}
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "show what would change, what share of each pool's slots would move, and the memory it would take")
	return f.addTo(cmd)
}
