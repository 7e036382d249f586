package main

import (
	"cmp"
	"fmt"

	"github.com/spf13/cobra"

	"example.com/fwd/internal/admin"
)

func stopCommand() *cobra.Command {
	var f clientFlags
	var pid int
	cmd := f.addTo(&cobra.Command{
		Use:   "stop",
		Short: "Stop the running fwd cleanly, and wait until it has gone",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if cmd.Flags().Changed("pid") {
				if status, err := f.client.Status(cmd.Context()); err != nil {
					return err
				} else if status.PID != pid {
					return fmt.Errorf("the fwd at %s is not process %d, so nothing was stopped; name the right socket with --socket or FWD_SOCKET", f.client.Socket, pid)
				}
			}
			result, err := f.client.Stop(cmd.Context())
			return printResult(result, err, f.asJSON, func(result admin.StopResult) {
				fmt.Println("stopped process", cmp.Or(result.SuccessorPID, result.PID))
			})
		},
	})
	cmd.Flags().IntVar(&pid, "pid", 0, "stop it only if it is this `process`")
	return cmd
}
