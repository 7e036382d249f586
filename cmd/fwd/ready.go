package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/sys/printable"
)

func readyCommand() *cobra.Command {
	var client admin.Client
	cmd := &cobra.Command{
		Use:   "ready",
		Short: "Exit 0 if this node should be sent traffic; the check for keepalived",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			node, err := client.Node(cmd.Context())
			if err != nil {
				return err
			}
			if !node.Ready {
				return errors.New(formatReadiness(node))
			}
			fmt.Println(formatReadiness(node))
			return nil
		},
	}
	socketFlag(cmd, &client)
	return cmd
}

// nodeFlag adds --node to a command that otherwise takes POOL BACKEND.
func nodeFlag(cmd *cobra.Command, usage string, asJSON *bool, change func(context.Context) (admin.Node, error)) {
	wholeNode, checkArgs, run := cmd.Flags().Bool("node", false, usage), cmd.Args, cmd.RunE
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		switch {
		case !*wholeNode:
			return checkArgs(cmd, args)
		case len(args) > 0:
			return errors.New("--node takes no pool and no backend")
		}
		return nil
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if !*wholeNode {
			return run(cmd, args)
		}
		node, err := change(cmd.Context())
		return printResult(node, err, *asJSON, func(node admin.Node) { fmt.Println(formatReadiness(node)) })
	}
}

func formatReadiness(node admin.Node) string {
	switch {
	case !node.Ready:
		return "this node is not ready: " + printable.Escape(node.Reason)
	case len(node.Reasons) > 0:
		return "this node is ready, but degraded: " + printable.Escape(node.Reasons[0].Text)
	}
	return "this node is ready"
}
