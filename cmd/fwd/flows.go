package main

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/ops/screen"
)

func flowsCommand() *cobra.Command {
	var (
		client admin.Client
		filter admin.FlowFilter
		kill   bool
		list   flowPrinter
	)
	cmd := &cobra.Command{
		Use:     "flows",
		Short:   "List the flow table, or kill flows",
		Example: "  fwd flows --service web --client 203.0.113.0/24\n  fwd flows --kill --client 203.0.113.5:51234",
		Args:    cobra.NoArgs,
		PreRunE: func(*cobra.Command, []string) error { return filter.Validate(kill) },
		RunE: func(cmd *cobra.Command, _ []string) error {
			list.out = os.Stdout
			err := client.Flows(cmd.Context(), filter, kill, list.add)
			switch {
			case cmd.Context().Err() != nil:
				err = errors.New("interrupted; the list is incomplete")
			case err == nil:
				err = list.finish()
			}
			if err == nil {
				noteUntracked(cmd.Context(), &client, filter.Service)
			}
			if kill && (err == nil || list.count > 0) {
				fmt.Fprintln(os.Stderr, "killed", screen.Count(list.count, "flow"))
			}
			return err
		},
	}
	socketFlag(cmd, &client)
	jsonFlag(cmd, &list.asJSON)
	flags := cmd.Flags()
	flags.StringVar(&filter.Service, "service", "", "only the flows of the service with this `NAME`")
	flags.StringVar(&filter.Backend, "backend", "", "only those to a `BACKEND`: its name or address, with or without the port")
	flags.StringVar(&filter.Client, "client", "", "only those from a `PREFIX`, an address, or an address and port")
	flags.StringVar(&filter.Protocol, "protocol", "", "only those of a `PROTOCOL`: tcp or udp")
	flags.BoolVar(&kill, "kill", false, "end the flows that match, and reset both ends of TCP connections")
	return cmd
}

// noteUntracked keeps a short list from passing for all of a service's traffic.
func noteUntracked(ctx context.Context, client *admin.Client, only string) {
	status, _ := client.Status(ctx) // the list stands without the note
	for _, s := range status.Services {
		if s.Tracking == string(config.TrackOnChange) && (only == "" || only == s.Name) {
			fmt.Fprintf(os.Stderr, "service %s has tracking: on_change, so most of its connections have no flow; `fwd trace` and `fwd explain` show them\n", s.Name)
		}
	}
}
