package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"example.com/fwd/internal/admin"
)

func reloadCommand() *cobra.Command {
	var client admin.Client
	cmd := &cobra.Command{
		Use:   "reload",
		Short: "Apply the configuration file, or say why it is refused",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			state, err := client.Reload(cmd.Context())
			if err == nil {
				fmt.Println("reloaded", state.File)
			}
			return err
		},
	}
	socketFlag(cmd, &client)
	return cmd
}
