package main

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/ops/screen"
)

// completionPatience is how long a shell may hang on a busy balancer.
const completionPatience = 3 * time.Second

// completePool offers the running balancer's pools as the only argument.
func completePool(client *admin.Client) cobra.CompletionFunc { return completeNames(client, 1) }

// completeBackend offers a pool, and then its backends.
func completeBackend(client *admin.Client) cobra.CompletionFunc { return completeNames(client, 2) }

func completeNames(client *admin.Client, arguments int) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, typed string) (offers []cobra.Completion, _ cobra.ShellCompDirective) {
		if len(args) >= arguments {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		offer := func(name, description string) {
			if strings.HasPrefix(name, typed) {
				offers = append(offers, cobra.CompletionWithDesc(name, description))
			}
		}
		ctx, cancel := context.WithTimeout(cmd.Context(), completionPatience)
		defer cancel()
		status, _ := client.Status(ctx) // without a balancer there is nothing to offer
		for _, pool := range status.Pools {
			if len(args) == 0 {
				offer(pool.Name, screen.Count(len(pool.Backends), "backend"))
			} else if pool.Name == args[0] {
				offerBackends(pool.Backends, offer)
			}
		}
		slices.Sort(offers)
		return slices.Compact(offers), cobra.ShellCompDirectiveNoFileComp
	}
}

func offerBackends(backends []admin.Backend, offer func(name, description string)) {
	for _, b := range backends {
		offer(b.Address, b.Condition())
		if b.Name != b.Address {
			offer(b.Name, "as in the file")
		}
	}
}
