package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"example.com/fwd/control"
	"example.com/fwd/internal/sys/printable"
)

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
			return errors.Join(err, printResult(result, nil, asJSON, func(cleanupResult) {
				for _, thing := range removed {
					fmt.Println("removed", printable.Escape(thing))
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
