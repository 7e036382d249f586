package main

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"example.com/fwd/internal/lab/demo"
	"example.com/fwd/internal/lab/site"
)

const demoModes = "nat, fullnat, dsr, ipip, gre or gue"

func demoCommand() *cobra.Command {
	options := demo.Options{Mode: site.NAT}
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Show the balancer at work in a throwaway network",
		Long: `Builds a client, a router, a balancer and three backends in network namespaces,
sends real HTTP requests through fwd, and cleans up. It needs root, and does not
touch this machine's own network.`,
		Args: func(cmd *cobra.Command, args []string) error {
			if options.Fleet && !cmd.Flags().Changed("mode") {
				options.Mode = site.DSR
			} else if options.Fleet && !options.Mode.Direct() {
				return errors.New("--fleet shows anycast, in the mode dsr, ipip, gre or gue")
			}
			return cobra.NoArgs(cmd, args)
		},
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			options.Binary, err = os.Executable()
			if err != nil {
				return fmt.Errorf("find the fwd executable: %w", err)
			}
			ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
			defer stop()
			signal.Ignore(syscall.SIGPIPE) // `fwd demo | head` must clean up too
			return demo.Run(ctx, cmd.OutOrStdout(), options)
		},
	}
	cmd.Flags().BoolVar(&options.Keep, "keep", false, "stay up afterwards, until Ctrl-C, and print commands to try")
	cmd.Flags().BoolVar(&options.Fleet, "fleet", false, "show three balancers behind a BGP router instead, in the mode dsr unless --mode is given")
	cmd.Flags().Var((*demoMode)(&options.Mode), "mode", demoModes)
	return cmd
}

// demoMode is the value of --mode.
type demoMode site.Mode

func (m *demoMode) String() string { return string(*m) }

func (m *demoMode) Type() string { return "mode" }

func (m *demoMode) Set(text string) error {
	mode := site.Mode(strings.ToLower(text))
	if !slices.Contains(site.AllModes, mode) {
		return errors.New("use " + demoModes)
	}
	*m = demoMode(mode)
	return nil
}
