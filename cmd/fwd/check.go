package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"example.com/fwd/internal/config"
)

func checkCommand() *cobra.Command {
	var file string
	cmd := &cobra.Command{
		Use:   "check -c FILE",
		Short: "Validate a configuration file, without privileges",
		Args:  cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			cfg, err := config.Load(file)
			if err != nil {
				return err
			}
			backends := 0
			for _, pool := range cfg.Pools {
				backends += len(pool.Backends)
			}
			fmt.Printf("%s is valid: %s, %s, %s\n", file, plural(len(cfg.Services), "service"), plural(len(cfg.Pools), "pool"), plural(backends, "backend"))
			return nil
		},
	}
	fileFlag(cmd, &file)
	return cmd
}
