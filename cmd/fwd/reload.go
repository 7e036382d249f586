package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"example.com/fwd/internal/admin"
)

func reloadCommand() *cobra.Command {
	var (
		client         admin.Client
		dryRun, asJSON bool
	)
	cmd := &cobra.Command{
		Use:   "reload",
		Short: "Apply the configuration file, or say why it is refused",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if dryRun {
				changes, err := client.DryRun(cmd.Context())
				return printResult(changes, err, asJSON, func(changes admin.Changes) {
					printChanges(changes)
					fmt.Println("dry run: nothing was applied")
				})
			}
			state, err := client.Reload(cmd.Context())
			return printResult(state, err, asJSON, func(state admin.ConfigState) { fmt.Println("reloaded", state.File) })
		},
	}
	socketFlag(cmd, &client)
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "show what would change, and what share of each pool's slots would move")
	jsonFlag(cmd, &asJSON)
	return cmd
}
