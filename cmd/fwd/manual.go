package main

import (
	"os"

	"github.com/spf13/cobra"

	"example.com/fwd/internal/ops/manpage"
)

func manualCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "manual",
		Short:  "Print the man page, for packages",
		Hidden: true,
		Args:   cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			_, err := os.Stdout.WriteString(manpage.Render(cmd.Root(), version))
			return err
		},
	}
}
