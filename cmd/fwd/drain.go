package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/ops/screen"
)

const (
	drainPollInterval = 100 * time.Millisecond
	progressInterval  = time.Second
)

func drainCommand() *cobra.Command {
	var f clientFlags
	var wait bool
	cmd := &cobra.Command{
		Use:               "drain POOL BACKEND",
		Short:             "Keep new flows from a backend, and reset its own after drain_timeout",
		Args:              cobra.ExactArgs(2),
		ValidArgsFunction: completeBackend(&f.client),
		RunE: func(cmd *cobra.Command, args []string) error {
			backends, err := f.client.Drain(cmd.Context(), args[0], args[1])
			if err != nil {
				return err
			}
			warnIfUnserved(cmd.Context(), f.client, args[0])
			name := fullName(args[1], backends)
			if wait {
				backends, err = awaitDrain(cmd.Context(), f.client, f.asJSON, args[0], name, backends)
			}
			return printResult(append([]admin.Backend{}, backends...), err, f.asJSON, func(backends []admin.Backend) { fmt.Println(drainProgress(name, backends)) })
		},
	}
	cmd.Flags().BoolVar(&wait, "wait", false, "show progress, and return when no open flow is left")
	nodeFlag(cmd, "take this whole node out instead: withdraw its routes, and fail \"fwd ready\"", &f.asJSON, func(ctx context.Context) (admin.Node, error) {
		node, err := f.client.DrainNode(ctx)
		if err == nil && wait {
			err = awaitNodeDrain(ctx, f.client, f.asJSON)
		}
		return node, err
	})
	return fleetFlag(cmd, &f)
}

// fullName adds the port that typed may lack, so that a wait stays with the same backend.
func fullName(typed string, backends []admin.Backend) string {
	var keys []string
	for _, b := range backends {
		keys = append(keys, b.Address, config.BackendKey(b.Name))
	}
	key, _ := config.ResolveBackend(typed, keys) // the balancer has refused an ambiguous one
	return key
}

func warnIfUnserved(ctx context.Context, client admin.Client, pool string) {
	warning, _ := client.PoolWarning(ctx, pool) // an older fwd has none
	warn(warning.Text)
}

// awaitNodeDrain asks seldom, since each answer costs a pass over the flow table.
func awaitNodeDrain(ctx context.Context, client admin.Client, asJSON bool) error {
	for shown := (admin.Dependents{}); ; time.Sleep(progressInterval) {
		left, err := client.Dependents(ctx)
		switch {
		case ctx.Err() != nil:
			return errors.New("stopped waiting; the drain goes on until `fwd enable --node`")
		case err != nil:
			return err
		case !left.Drained:
			return errors.New("the node was enabled again before it had drained")
		case left.Flows+left.Requests == 0:
			return nil
		case !asJSON && left != shown:
			fmt.Printf("this node is draining: %s and %s\n", screen.Count(left.Flows, "flow"), screen.Count(left.Requests, "request"))
		}
		shown = left
	}
}

func awaitDrain(ctx context.Context, client admin.Client, asJSON bool, pool, backend string, backends []admin.Backend) (_ []admin.Backend, err error) {
	shown, shownAt := -1, time.Time{}
	for !allDrained(backends) {
		if slices.ContainsFunc(backends, func(b admin.Backend) bool { return b.DrainReason == "" }) {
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

// pollDrain returns the current state of the known addresses. A backend that has left the file
// cannot be looked up by name, so they are then searched for in the status. The result is
// empty once fwd has forgotten them all.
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
			if p.Name == pool && slices.ContainsFunc(known, func(k admin.Backend) bool { return k.Address == b.Address }) {
				backends = append(backends, b)
			}
		}
	}
	return backends, nil
}

// allDrained goes by the state, not by the count of open flows, because a worker may be about
// to open one.
func allDrained(backends []admin.Backend) bool {
	return !slices.ContainsFunc(backends, func(b admin.Backend) bool { return b.State != "drained" })
}

func openFlows(backends []admin.Backend) (open int) {
	for _, b := range backends {
		open += b.OpenFlows
	}
	return open
}

func drainProgress(backend string, backends []admin.Backend) string {
	if allDrained(backends) {
		return backend + " is drained"
	}
	var left time.Duration
	for _, b := range backends {
		if b.DrainDeadline != nil {
			left = max(left, time.Until(*b.DrainDeadline))
		}
	}
	return fmt.Sprintf("%s is draining: %s, reset in %s", backend, screen.Count(openFlows(backends), "open flow"), left.Round(time.Second))
}

func enableCommand() *cobra.Command {
	var f clientFlags
	cmd := &cobra.Command{
		Use:               "enable POOL BACKEND",
		Short:             "Undo a drain, or let a primary take over from its backup again",
		Args:              cobra.ExactArgs(2),
		ValidArgsFunction: completeBackend(&f.client),
		RunE: func(cmd *cobra.Command, args []string) error {
			backends, err := f.client.Enable(cmd.Context(), args[0], args[1])
			return printResult(backends, err, f.asJSON, func(backends []admin.Backend) {
				for _, b := range backends {
					fmt.Println(b.Address, "is", b.StateWithReason())
				}
			})
		},
	}
	nodeFlag(cmd, "put this whole node back instead", &f.asJSON, func(ctx context.Context) (admin.Node, error) { return f.client.EnableNode(ctx) })
	return fleetFlag(cmd, &f)
}
