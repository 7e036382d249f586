package main

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/ops/screen"
	"example.com/fwd/internal/sys/printable"
)

// completionTimeout is how long completion may keep a shell waiting for a busy balancer.
const completionTimeout = 3 * time.Second

// completePool offers the running balancer's pools as the only argument.
func completePool(client *admin.Client) cobra.CompletionFunc { return completeNames(client, 1) }

// completeBackend offers a pool, and then its backends.
func completeBackend(client *admin.Client) cobra.CompletionFunc { return completeNames(client, 2) }

func completeNames(client *admin.Client, maxArgs int) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, typed string) (completions []cobra.Completion, _ cobra.ShellCompDirective) {
		if len(args) >= maxArgs {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		add := func(name, description string) {
			if strings.HasPrefix(name, typed) && printable.Escape(name) == name { // the shell puts it on the command line
				completions = append(completions, cobra.CompletionWithDesc(name, printable.Escape(description)))
			}
		}
		ctx, cancel := context.WithTimeout(cmd.Context(), completionTimeout)
		defer cancel()
		status, _ := client.Status(ctx) // without a balancer there is nothing to offer
		for _, pool := range status.Pools {
			if len(args) == 0 {
				add(pool.Name, screen.Count(len(pool.Backends), "backend"))
			} else if pool.Name == args[0] {
				addBackendCompletions(pool.Backends, add)
			}
		}
		slices.Sort(completions)
		return slices.Compact(completions), cobra.ShellCompDirectiveNoFileComp
	}
}

func addBackendCompletions(backends []admin.Backend, add func(name, description string)) {
	for _, b := range backends {
		add(b.Address, b.StateWithReason())
		if b.Name != b.Address {
			add(b.Name, "as in the file")
		}
	}
}
