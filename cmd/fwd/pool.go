package main

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/ops/etcd"
	"example.com/fwd/internal/sys/printable"
)

func poolCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "pool",
		Short: "Add, remove or weigh a backend without editing the file",
		Long: `The change outlives reloads and restarts, until "fwd pool reset" undoes it or the
file says the same. If the pools come from etcd, it is made there, for every node.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	keys := pflag.NewFlagSet("keys", pflag.ContinueOnError)
	keys.Int("weight", 1, "its relative share")
	keys.Int("priority", 0, "it serves only while no backend with a lower number can")
	keys.Bool("backup", false, "give it priority 1")
	keys.Int("max-connections", 0, "the most flows that it is given at once; 0 is no limit")
	keys.Int("max-requests-per-second", 0, "further requests go to other backends; 0 is no limit")
	keys.String("server-id", "", "its name in QUIC connection IDs, in `HEX`")
	keys.Bool("srv", false, "BACKEND is a name with SRV records")
	add := editCommand("add POOL BACKEND", "Add a backend to a pool", cobra.ExactArgs(2), keys)
	cmd.AddCommand(add,
		editCommand("remove POOL BACKEND", "Take a backend out of a pool; its flows drain", cobra.ExactArgs(2), nil),
		editCommand("weight POOL BACKEND N", "Set a backend's weight", cobra.ExactArgs(3), nil),
		editCommand("reset POOL [BACKEND]", "Undo these commands, for one backend or the whole pool", cobra.RangeArgs(1, 2), nil))
	return cmd
}

// editCommand makes a subcommand. Its keys are flags that are named after a backend's keys in the file.
func editCommand(use, short string, args cobra.PositionalArgs, keys *pflag.FlagSet) *cobra.Command {
	var f clientFlags
	var fleet fleetFlags
	cmd := &cobra.Command{
		Use: use, Short: short, Args: args, ValidArgsFunction: completeBackend(&f.client),
		PreRunE: func(cmd *cobra.Command, args []string) error {
			switch {
			case slices.Contains(args, ""): // an unset variable must not reset a whole pool
				return errors.New("an argument is empty; give it a value")
			case cmd.Flag("timeout").Changed && fleet.file == "":
				return errors.New("--timeout is only for a command with -c FILE")
			}
			return fleet.checkTimeout()
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			edit := newPoolEdit(cmd.Name(), args, keys)
			if fleet.file == "" {
				pool, err := f.client.EditPool(cmd.Context(), edit)
				if err == nil && edit.Verb != config.EditAdd { // a new backend may be waiting for its first check
					warnIfUnserved(cmd.Context(), f.client, edit.Pool)
				}
				return printResult(pool, err, f.asJSON, printEdits)
			}
			operator, err := etcd.NewOperator(fleet.file, fleet.timeout)
			if err != nil {
				return err
			}
			command := config.EditCommand{Verb: edit.Verb, Pool: edit.Pool, Backend: edit.Backend, Keys: edit.Keys}
			var warning string
			outcome, err := operator.Edit(cmd.Context(), command, func(cfg *config.Config) error {
				warning = cfg.WeightWarning(edit.Pool)
				return nil
			})
			if outcome != nil {
				warn(warning)
			}
			return printOutcome(outcome, err, f.asJSON)
		},
	}
	f.addTo(cmd)
	cmd.Flags().AddFlagSet(keys)
	cmd.Flags().StringVarP(&fleet.file, "config", "c", "", "go straight to etcd, as this `FILE` says, and not through a node")
	fleet.addTimeout(cmd)
	cmd.MarkFlagsMutuallyExclusive("config", "socket")
	return cmd
}

func newPoolEdit(verb string, args []string, keys *pflag.FlagSet) admin.PoolEdit {
	edit := admin.PoolEdit{Verb: verb, Pool: args[0], Keys: map[string]string{}}
	if len(args) > 1 {
		edit.Backend = args[1]
	}
	if len(args) > 2 {
		edit.Keys["weight"] = args[2]
	}
	if keys != nil {
		keys.VisitAll(func(flag *pflag.Flag) {
			if flag.Changed && flag.Value.String() != "false" {
				edit.Keys[strings.ReplaceAll(flag.Name, "-", "_")] = flag.Value.String()
			}
		})
	}
	return edit
}

func printEdits(pool admin.Pool) {
	if len(pool.Edits) == 0 {
		fmt.Printf("pool %s is as its file says\n", pool.Name)
		return
	}
	fmt.Printf("pool %s differs from its file:\n", pool.Name)
	for _, backend := range slices.Sorted(maps.Keys(pool.Edits)) {
		fmt.Printf("    %s: %s\n", printable.Escape(backend), printable.Escape(pool.Edits[backend]))
	}
}
