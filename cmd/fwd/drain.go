package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/ops/screen"
)

const (
	drainPoll     = 100 * time.Millisecond
	progressPause = time.Second
)

func drainCommand() *cobra.Command {
	var (
		client admin.Client
		wait   bool
		asJSON bool
	)
	cmd := &cobra.Command{
		Use:               "drain POOL BACKEND",
		Short:             "Keep new flows from a backend, and reset its own after drain_timeout",
		Args:              cobra.ExactArgs(2),
		ValidArgsFunction: completeBackend(&client),
		RunE: func(cmd *cobra.Command, args []string) error {
			members, err := client.Drain(cmd.Context(), args[0], args[1])
			if err == nil && wait {
				members, err = awaitDrain(cmd.Context(), client, asJSON, args[0], args[1], members)
			}
			return present(append([]admin.Backend{}, members...), err, asJSON, func(members []admin.Backend) { fmt.Println(drainProgress(args[1], members)) })
		},
	}
	socketFlag(cmd, &client)
	jsonFlag(cmd, &asJSON)
	cmd.Flags().BoolVar(&wait, "wait", false, "show progress, and return when no open flow is left")
	nodeFlag(cmd, "take this whole node out instead: withdraw its routes, and fail \"fwd ready\"", &asJSON, func(ctx context.Context) (admin.Node, error) { return client.DrainNode(ctx) })
	return cmd
}

func awaitDrain(ctx context.Context, client admin.Client, asJSON bool, pool, backend string, members []admin.Backend) (_ []admin.Backend, err error) {
	shown, shownAt := -1, time.Time{}
	for !drained(members) {
		if slices.ContainsFunc(members, func(m admin.Backend) bool { return m.DrainReason == "" }) {
			return nil, fmt.Errorf("%s was enabled again before it had drained", backend)
		}
		if open := openFlows(members); !asJSON && open != shown && time.Since(shownAt) >= progressPause {
			fmt.Println(drainProgress(backend, members))
			shown, shownAt = open, time.Now()
		}
		time.Sleep(drainPoll)
		members, err = pollDrain(ctx, client, pool, backend, members)
		switch {
		case ctx.Err() != nil:
			return nil, errors.New("stopped waiting; the drain goes on until `fwd enable`")
		case err != nil:
			return nil, err
		}
	}
	return members, nil
}

// pollDrain returns no members once fwd has forgotten them all, as it does when
// a backend has left the file and its last flow is gone.
func pollDrain(ctx context.Context, client admin.Client, pool, backend string, known []admin.Backend) ([]admin.Backend, error) {
	members, err := client.Backends(ctx, pool, backend)
	if err == nil {
		return members, nil
	}
	status, statusErr := client.Status(ctx)
	if statusErr != nil {
		return nil, err
	}
	for _, p := range status.Pools {
		for _, b := range p.Backends {
			if p.Name == pool && slices.ContainsFunc(known, func(m admin.Backend) bool { return m.Address == b.Address }) {
				members = append(members, b)
			}
		}
	}
	return members, nil
}

// drained asks more than that no flow is open: a worker may be about to open one.
func drained(members []admin.Backend) bool {
	return !slices.ContainsFunc(members, func(m admin.Backend) bool { return m.State != "drained" })
}

func openFlows(members []admin.Backend) (open int) {
	for _, m := range members {
		open += m.OpenFlows
	}
	return open
}

func drainProgress(backend string, members []admin.Backend) string {
	if drained(members) {
		return backend + " is drained"
	}
	var left time.Duration
	for _, m := range members {
		if m.DrainDeadline != nil {
			left = max(left, time.Until(*m.DrainDeadline))
		}
	}
	return fmt.Sprintf("%s is draining: %s, reset in %s", backend, screen.Count(openFlows(members), "open flow"), left.Round(time.Second))
}

func enableCommand() *cobra.Command {
	var (
		client admin.Client
		asJSON bool
	)
	cmd := &cobra.Command{
		Use:               "enable POOL BACKEND",
		Short:             "Undo a drain",
		Args:              cobra.ExactArgs(2),
		ValidArgsFunction: completeBackend(&client),
		RunE: func(cmd *cobra.Command, args []string) error {
			members, err := client.Enable(cmd.Context(), args[0], args[1])
			return present(members, err, asJSON, func(members []admin.Backend) {
				for _, m := range members {
					fmt.Println(m.Address, "is", m.Condition())
				}
			})
		},
	}
	socketFlag(cmd, &client)
	jsonFlag(cmd, &asJSON)
	nodeFlag(cmd, "put this whole node back instead", &asJSON, func(ctx context.Context) (admin.Node, error) { return client.EnableNode(ctx) })
	return cmd
}
