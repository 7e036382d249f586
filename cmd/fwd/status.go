package main

import (
	"errors"
	"os"
	"time"

	"github.com/spf13/cobra"

	"example.com/fwd/internal/ops/screen"
)

const minInterval = 100 * time.Millisecond

func statusCommand() *cobra.Command {
	var f clientFlags
	var watch bool
	viewer := screen.Viewer{Out: os.Stdout}
	cmd := &cobra.Command{
		Use:               "status [POOL]",
		Short:             "Show services, backends, rates and drops on one screen, or one pool in full",
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: completePool(&f.client),
		PreRunE: func(cmd *cobra.Command, args []string) error {
			switch {
			case f.asJSON && viewer.All:
				return errors.New("--json lists everything already; leave out --all")
			case viewer.Fleet && (len(args) > 0 || cmd.Flags().Changed("interval") && !watch):
				return errors.New("--fleet shows whole nodes, which measure their own rates; give it no pool, and --interval only with --watch")
			case !cmd.Flags().Changed("interval"):
			case viewer.Interval < minInterval:
				return errors.New("--interval must be at least " + minInterval.String())
			case f.asJSON && !watch:
				return errors.New("--json prints totals, not rates; add --watch, or leave out --interval")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			viewer.Fetch = f.client.Status
			if len(args) > 0 {
				viewer.Pool = args[0]
			}
			switch {
			case watch && f.asJSON:
				return viewer.Stream(cmd.Context())
			case watch:
				return viewer.Watch(cmd.Context())
			case !f.asJSON:
				return viewer.Show(cmd.Context())
			}
			status, err := viewer.Sample(cmd.Context())
			return printResult(viewer.Part(status), err, f.asJSON, nil)
		},
	}
	cmd.Flags().BoolVarP(&watch, "watch", "w", false, "keep it up to date; with --json, print one object a line")
	cmd.Flags().BoolVarP(&viewer.All, "all", "a", false, "list everything, even if it takes more than a screen")
	cmd.Flags().BoolVar(&viewer.Fleet, "fleet", false, "show every node: version, configuration, readiness, flows and rates")
	cmd.Flags().DurationVar(&viewer.Interval, "interval", 0, "measure rates over this `TIME` (default 250ms, or 1s with --watch)")
	return f.addTo(cmd)
}
