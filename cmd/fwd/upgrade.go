package main

import (
	"fmt"
	"path/filepath"

	"github.com/spf13/cobra"

	"example.com/fwd/control"
	"example.com/fwd/internal/admin"
)

func upgradeCommand() *cobra.Command {
	var (
		client admin.Client
		binary string
	)
	cmd := &cobra.Command{
		Use:   "upgrade",
		Short: "Replace the running fwd with the binary now installed, breaking no connection",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if binary != "" {
				if binary, err = filepath.Abs(binary); err != nil {
					return err
				}
			}
			result, err := client.Upgrade(cmd.Context(), binary)
			if err == nil {
				fmt.Printf("upgraded to %s, process %d; %s carried over in a gap of %.1f ms\n",
					result.Binary, result.PID, plural(result.Flows, "flow"), result.GapSeconds*1000)
			}
			return err
		},
	}
	cmd.Flags().StringVar(&binary, "binary", "", "run this `FILE`, not the one that fwd was started as")
	socketFlag(cmd, &client)
	return cmd
}

func cleanupCommand() *cobra.Command {
	var file string
	cmd := &cobra.Command{
		Use:   "cleanup -c FILE",
		Short: "Remove the XDP programs, addresses and files that a crash left",
		Args:  cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			removed, err := control.Cleanup(file)
			for _, thing := range removed {
				fmt.Println("removed", thing)
			}
			if err == nil && len(removed) == 0 {
				fmt.Println("nothing was left")
			}
			return err
		},
	}
	fileFlag(cmd, &file)
	return cmd
}
