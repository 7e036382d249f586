package main

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"example.com/fwd/internal/policy/acl"
)

func requireOnePrefix(cmd *cobra.Command, args []string) error {
	if err := cobra.ExactArgs(1)(cmd, args); err != nil {
		return err
	}
	args[0] = strings.TrimSpace(args[0])
	if _, err := acl.ParsePrefix(args[0]); err != nil {
		return fmt.Errorf("%.120q %w", args[0], err)
	}
	return nil
}

func blockCommand() *cobra.Command {
	var f clientFlags
	var duration time.Duration
	cmd := &cobra.Command{
		Use:   "block PREFIX",
		Short: "Refuse an address or prefix on every service, and end its flows",
		Args:  requireOnePrefix,
		PreRunE: func(cmd *cobra.Command, _ []string) error {
			if cmd.Flags().Changed("for") && duration <= 0 {
				return errors.New("--for must be above zero; leave it out to block until `fwd unblock`")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			block, err := f.client.Block(cmd.Context(), args[0], duration)
			return printResult(block, err, f.asJSON, func(block acl.Block) { fmt.Println(block.Prefix, "is blocked until", formatBlockEnd(block)) })
		},
	}
	cmd.Flags().DurationVar(&duration, "for", 0, "how long, such as 90s or 1h (default: until unblocked)")
	return fleetFlag(cmd, &f)
}

func formatBlockEnd(block acl.Block) string {
	if block.Until.IsZero() {
		return "unblocked"
	}
	return fmt.Sprintf("%s (%s left)", block.Until.Local().Format(time.RFC3339), max(time.Until(block.Until), 0).Round(time.Second))
}

func unblockCommand() *cobra.Command {
	var f clientFlags
	return fleetFlag(&cobra.Command{
		Use:   "unblock PREFIX",
		Short: "Undo a block",
		Args:  requireOnePrefix,
		RunE: func(cmd *cobra.Command, args []string) error {
			block, err := f.client.Unblock(cmd.Context(), args[0])
			return printResult(block, err, f.asJSON, func(block acl.Block) { fmt.Println("lifted the block of", block.Prefix) })
		},
	}, &f)
}

func blocksCommand() *cobra.Command {
	var f clientFlags
	return f.addTo(&cobra.Command{
		Use:   "blocks",
		Short: "List the blocks",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			blocks, err := f.client.Blocks(cmd.Context())
			return printResult(blocks, err, f.asJSON, printBlocks)
		},
	})
}

func printBlocks(blocks []acl.Block) {
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "PREFIX\tSINCE\tUNTIL\tFOR")
	for _, block := range blocks {
		scope := map[bool]string{false: "this node", true: "the fleet"}[block.Fleet]
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", block.Prefix, block.Since.Local().Format(time.RFC3339), formatBlockEnd(block), scope)
	}
	_ = table.Flush() // it fails only if standard output is closed
}
