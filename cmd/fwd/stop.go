package main

import (
	"cmp"
	"fmt"

	"github.com/spf13/cobra"

	"example.com/fwd/internal/admin"
)

func stopCommand() *cobra.Command {
	var f clientFlags
	return f.addTo(&cobra.Command{
		Use:   "stop",
		Short: "Stop the running fwd cleanly, and wait until it has gone",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			result, err := f.client.Stop(cmd.Context())
			return printResult(result, err, f.asJSON, func(result admin.StopResult) {
				fmt.Println("stopped process", cmp.Or(result.SuccessorPID, result.PID))
			})
		},
	})
}
