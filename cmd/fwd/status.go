package main

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"example.com/fwd/internal/admin"
)

func statusCommand() *cobra.Command {
	var (
		client admin.Client
		asJSON bool
	)
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show services, backends, flows and drops",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			status, err := client.Status(cmd.Context())
			if err != nil {
				return err
			}
			if asJSON {
				encoder := json.NewEncoder(os.Stdout)
				encoder.SetIndent("", "  ")
				return encoder.Encode(status)
			}
			table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
			printSummary(table, &status)
			printServices(table, status.Services)
			printPools(table, status.Pools)
			return table.Flush()
		},
	}
	socketFlag(cmd, &client)
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func printSummary(w io.Writer, s *admin.Status) {
	fmt.Fprintf(w, "fwd\t%s, pid %d, up %s\n", s.Version, s.PID, time.Since(s.StartedAt).Round(time.Second))
	fmt.Fprintf(w, "config\t%s, %s\n", s.Config.File, plural(int(s.Config.Reloads), "reload"))
	if s.Config.LastError != "" {
		fmt.Fprintf(w, "\tthe last reload was refused: %s\n", strings.ReplaceAll(s.Config.LastError, "\n", "\n\t"))
	}
	for _, i := range s.Interfaces {
		link := "up"
		if !i.Up {
			link = "DOWN"
		}
		offload := ""
		if i.Offload {
			offload = ", offload"
		}
		fmt.Fprintf(w, "interface\t%s %s, %s mode, %s%s\n", i.Name, link, i.Mode, plural(i.Queues, "queue"), offload)
	}
	for _, worker := range s.Workers {
		fmt.Fprintf(w, "worker\tCPU %d, queues %v, %d received, %d sent\n", worker.CPU, worker.Queues, worker.Received, worker.Sent)
	}
	fmt.Fprintf(w, "flows\t%d of %d\n", s.Flows.Tracked, s.Flows.Capacity)
	fmt.Fprintf(w, "drops\t%s\n", counts(s.Drops))
	if len(s.Events) > 0 {
		fmt.Fprintf(w, "events\t%s\n", counts(s.Events))
	}
}

func counts(byName map[string]uint64) string {
	if len(byName) == 0 {
		return "none"
	}
	var parts []string
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		parts = append(parts, fmt.Sprint(name, " ", byName[name]))
	}
	return strings.Join(parts, ", ")
}

func printServices(w io.Writer, services []admin.Service) {
	fmt.Fprintln(w, "\nSERVICE\tLISTEN\tMODE\tPOOL\tFLOWS\tPACKETS IN\tPACKETS OUT")
	for _, s := range services {
		if s.Removed {
			s.Name += " (removed)"
		}
		fmt.Fprintf(w, "%s\t%s %s\t%s\t%s\t%d\t%d\t%d\n", s.Name, s.Protocol, strings.Join(s.Listen, " "), s.Mode, s.Pool, s.Flows, s.PacketsIn, s.PacketsOut)
	}
}

func printPools(w io.Writer, pools []admin.Pool) {
	var notes []string
	fmt.Fprintln(w, "\nPOOL\tBACKEND\tSTATE\tWEIGHT\tOPEN\tTOTAL\tNEXT HOP\tLAST CHECK")
	for _, p := range pools {
		for _, b := range p.Backends {
			check := "-"
			if b.LastCheck != nil {
				check = b.LastCheck.Reason
			}
			if b.Name != b.Address {
				b.Name += " (" + b.Address + ")"
			}
			fmt.Fprintf(w, "%s\t%s\t%s\t%d\t%d\t%d\t%s\t%s\n", p.Name, b.Name, stateOf(b), b.Weight, b.Active, b.FlowsTotal, b.NextHop, check)
		}
		if p.Panic {
			notes = append(notes, fmt.Sprintf("pool %s is in panic: too few backends are healthy, so health is ignored", p.Name))
		}
		for _, name := range slices.Sorted(maps.Keys(p.Unresolved)) {
			notes = append(notes, fmt.Sprintf("pool %s cannot resolve %s: %s", p.Name, name, p.Unresolved[name]))
		}
	}
	if notes != nil {
		fmt.Fprintf(w, "\n%s\n", strings.Join(notes, "\n"))
	}
}

func stateOf(b admin.Backend) string {
	if b.DrainCause != "" {
		return b.State + " (" + b.DrainCause + ")"
	}
	return b.State
}
