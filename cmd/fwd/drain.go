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
	drainPollInterval = 100 * time.Millisecond
	progressInterval  = time.Second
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
			backends, err := client.Drain(cmd.Context(), args[0], args[1])
			if err == nil && wait {
				backends, err = awaitDrain(cmd.Context(), client, asJSON, args[0], args[1], backends)
			}
			return printResult(append([]admin.Backend{}, backends...), err, asJSON, func(backends []admin.Backend) { fmt.Println(drainProgress(args[1], backends)) })
		},
	}
	socketFlag(cmd, &client)
	jsonFlag(cmd, &asJSON)
	cmd.Flags().BoolVar(&wait, "wait", false, "show progress, and return when no open flow is left")
	nodeFlag(cmd, "take this whole node out instead: withdraw its routes, and fail \"fwd ready\"", &asJSON, func(ctx context.Context) (admin.Node, error) { return client.DrainNode(ctx) })
	return cmd
}

func awaitDrain(ctx context.Context, client admin.Client, asJSON bool, pool, backend string, backends []admin.Backend) (_ []admin.Backend, err error) {
	shown, shownAt := -1, time.Time{}
	for !allDrained(backends) {
		if slices.ContainsFunc(backends, func(m admin.Backend) bool { return m.DrainReason == "" }) {
			return nil, fmt.Errorf("%s was enabled again before it had drained", backend)
		}
		if open := openFlows(backends); !asJSON && open != shown && time.Since(shownAt) >= progressInterval {
			fmt.Println(drainProgress(backend, backends))
			shown, shownAt = open, time.Now()
		}
		time.Sleep(drainPollInterval)
		backends, err = pollDrain(ctx, client, pool, backend, backends)
		switch {
		case ctx.Err() != nil:
			return nil, errors.New("stopped waiting; the drain goes on until `fwd enable`")
		case err != nil:
			return nil, err
		}
	}
	return backends, nil
}

// pollDrain returns no members once fwd has forgotten them all, as it does when
// a backend has left the file and its last flow is gone.
func pollDrain(ctx context.Context, client admin.Client, pool, backend string, known []admin.Backend) ([]admin.Backend, error) {
	backends, err := client.Backends(ctx, pool, backend)
	if err == nil {
		return backends, nil
	}
	status, statusErr := client.Status(ctx)
	if statusErr != nil {
		return nil, err
	}
	for _, p := range status.Pools {
		for _, b := range p.Backends {
			if p.Name == pool && slices.ContainsFunc(known, func(m admin.Backend) bool { return m.Address == b.Address }) {
				backends = append(backends, b)
			}
		}
	}
	return backends, nil
}

// allDrained asks more than that no flow is open: a worker may be about to open one.
func allDrained(backends []admin.Backend) bool {
	return !slices.ContainsFunc(backends, func(m admin.Backend) bool { return m.State != "drained" })
}

func openFlows(backends []admin.Backend) (open int) {
	for _, m := range backends {
		open += m.OpenFlows
	}
	return open
}

func drainProgress(backend string, backends []admin.Backend) string {
	if allDrained(backends) {
		return backend + " is drained"
	}
	var left time.Duration
	for _, m := range backends {
		if m.DrainDeadline != nil {
			left = max(left, time.Until(*m.DrainDeadline))
		}
	}
	return fmt.Sprintf("%s is draining: %s, reset in %s", backend, screen.Count(openFlows(backends), "open flow"), left.Round(time.Second))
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
			backends, err := client.Enable(cmd.Context(), args[0], args[1])
			return printResult(backends, err, asJSON, func(backends []admin.Backend) {
				for _, m := range backends {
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
