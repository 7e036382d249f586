package main

import (
	"errors"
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
		asJSON bool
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
			return present(result, err, asJSON, func(result admin.Upgrade) {
				fmt.Printf("upgraded to %s, process %d; %s carried over in a gap of %.1f ms\n",
					result.Binary, result.PID, plural(result.Flows, "flow"), result.GapSeconds*1000)
			})
		},
	}
	cmd.Flags().StringVar(&binary, "binary", "", "run this `FILE`, not the one that fwd was started as")
	socketFlag(cmd, &client)
	jsonFlag(cmd, &asJSON)
	return cmd
}

type cleanupResult struct {
	Removed []string `json:"removed"`
}

func cleanupCommand() *cobra.Command {
	var (
		file   string
		asJSON bool
	)
	cmd := &cobra.Command{
		Use:   "cleanup -c FILE",
		Short: "Remove the XDP programs, addresses and files that a crash left",
		Args:  cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			removed, err := control.Cleanup(file)
			if err != nil && len(removed) == 0 {
				return err
			}
			result := cleanupResult{append([]string{}, removed...)}
			return errors.Join(err, present(result, nil, asJSON, func(cleanupResult) {
				for _, thing := range removed {
					fmt.Println("removed", thing)
				}
				if len(removed) == 0 {
					fmt.Println("nothing was left")
				}
			}))
		},
	}
	fileFlag(cmd, &file)
	jsonFlag(cmd, &asJSON)
	return cmd
}
