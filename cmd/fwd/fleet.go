package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/ops/screen"
	"example.com/fwd/internal/sys/printable"
)

// fleetFlag adds --fleet to drain, enable, block or unblock, after their other flags.
func fleetFlag(cmd *cobra.Command, f *clientFlags) *cobra.Command {
	fleet, checkArgs, run := cmd.Flags().Bool("fleet", false, "on every node, also those that are away now"), cmd.Args, cmd.RunE
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if node, _ := cmd.Flags().GetBool("node"); node && *fleet { // a flag that cmd lacks reads as unset
			return errors.New("--node is for one node at a time, since a drain of them all would unroute every VIP; leave out --fleet")
		}
		return checkArgs(cmd, args)
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if !*fleet {
			return run(cmd, args)
		}
		order := admin.FleetOrder{Verb: cmd.Name(), Prefix: args[0]}
		if len(args) == 2 {
			order = admin.FleetOrder{Verb: cmd.Name(), Pool: args[0], Backend: args[1]}
		}
		order.For, _ = cmd.Flags().GetDuration("for")
		wait, _ := cmd.Flags().GetBool("wait")
		outcomes, err := f.client.OrderFleet(cmd.Context(), order)
		for _, o := range outcomes {
			order.Backend = cmp.Or(o.Backend, order.Backend) // a wait stays with the same backend
			if o.Warning != "" && order.Verb == "drain" {
				warn("on " + o.Address + ", " + o.Warning)
			}
		}
		if err == nil && wait {
			outcomes, err = awaitFleetDrain(cmd.Context(), f, order, outcomes)
		}
		if err := printResult(outcomes, err, f.asJSON, screen.PrintOutcomes); err != nil {
			return err
		}
		return checkOutcomes(order.Verb, wait, outcomes)
	}
	return f.addTo(cmd)
}

// awaitFleetDrain waits for every node that can be reached.
func awaitFleetDrain(ctx context.Context, f *clientFlags, order admin.FleetOrder, outcomes []admin.Outcome) (_ []admin.Outcome, err error) {
	order.Verb = "check"
	unfinished := func(o admin.Outcome) bool {
		return o.State == "draining" || o.Result == admin.OrderLater && o.Contact == admin.PeerAlive
	}
	for shown := 0; err == nil && slices.ContainsFunc(outcomes, unfinished); {
		open := 0
		for _, o := range outcomes {
			open += o.OpenFlows
		}
		if open != shown && !f.asJSON {
			fmt.Println(order.Backend, "is draining:", screen.Count(open, "open flow"), "in the fleet")
			shown = open
		}
		time.Sleep(progressInterval)
		outcomes, err = f.client.OrderFleet(ctx, order)
	}
	if ctx.Err() != nil {
		return nil, errors.New("stopped waiting; the drain goes on until `fwd enable --fleet`")
	}
	return outcomes, err
}

// checkOutcomes fails if the operator has more to do. A node that is away needs nothing, but a
// wait cannot vouch for its flows.
func checkOutcomes(verb string, waited bool, outcomes []admin.Outcome) error {
	var problems []string
	lifting := verb == "enable" || verb == "unblock"
	for _, o := range outcomes {
		problem := ""
		switch {
		case o.Result == admin.OrderUnable:
			problem = "cannot take the order until it is upgraded; run the command there without --fleet"
		case o.Result == admin.OrderLater && waited:
			problem = "is out of reach, and may still have flows to the backend"
		case o.Result == admin.OrderLater || o.State == "missing":
		case lifting && o.Reason == "operator":
			problem = "has an order of its own; run the command there without --fleet"
		case lifting != (o.Reason == ""):
			problem = "is left as shown, by its file or by another order"
		}
		if problem != "" {
			problems = append(problems, printable.Escape(o.Address)+" "+problem)
		}
	}
	if problems != nil {
		return printable.ParseError("the order is given, but " + strings.Join(problems, "\nand "))
	}
	return nil
}
