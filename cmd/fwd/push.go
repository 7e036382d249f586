package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"example.com/fwd/internal/ops/etcd"
	"example.com/fwd/internal/sys/printable"
)

// fleetFlags holds the flags of the commands that talk to etcd.
type fleetFlags struct {
	file    string
	timeout time.Duration
}

func (f *fleetFlags) addTimeout(cmd *cobra.Command) {
	cmd.Flags().DurationVar(&f.timeout, "timeout", 15*time.Second, "how long to wait for the nodes' answers")
}

func (f *fleetFlags) checkTimeout() error {
	if f.timeout <= 0 {
		return errors.New("--timeout must be above zero")
	}
	return nil
}

type pushDryRunResult struct {
	Summary string `json:"summary"`
	SHA256  string `json:"sha256"`
}

func pushCommand() *cobra.Command {
	var (
		fleet          fleetFlags
		dryRun, asJSON bool
	)
	cmd := &cobra.Command{
		Use:   "push -c FILE SHARED",
		Short: "Validate pools and services, store them in etcd, and wait for the nodes",
		Long: `SHARED has the pools and services. FILE says how to reach etcd: it is a node's
own file, or one with only the etcd key. The exit code is 1 if a connected node
does not apply the version, if it makes backends fail their checks, or if no node
gets it. Only the first version may be pushed before any node runs.`,
		Args: cobra.ExactArgs(1),
		PreRunE: func(cmd *cobra.Command, _ []string) error {
			if dryRun && cmd.Flag("timeout").Changed {
				return errors.New("--dry-run waits for no node; leave out --timeout")
			}
			return fleet.checkTimeout()
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			operator, err := etcd.NewOperator(fleet.file, fleet.timeout)
			if err != nil {
				return err
			}
			if dryRun {
				v, err := operator.Check(args[0])
				return printResult(pushDryRunResult{v.Summary, v.SHA256}, err, asJSON, func(pushDryRunResult) {
					fmt.Printf("%s is valid: %s\ndry run: nothing was stored\n", printable.Escape(args[0]), v.Summary)
				})
			}
			outcome, err := operator.Push(cmd.Context(), args[0])
			return printOutcome(outcome, err, asJSON)
		},
	}
	cmd.Flags().StringVarP(&fleet.file, "config", "c", "", "the `FILE` that says how to reach etcd")
	_ = cmd.MarkFlagRequired("config") // fails only for a flag that does not exist
	fleet.addTimeout(cmd)
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "only validate; etcd is not asked")
	jsonFlag(cmd, &asJSON)
	return cmd
}

func (f *fleetFlags) addToRollback(cmd *cobra.Command) {
	cmd.Flags().Bool("fleet", false, "act on the versions in etcd, and so on every node")
	cmd.Flags().StringVarP(&f.file, "config", "c", "", "with --fleet, the `FILE` that says how to reach etcd")
	f.addTimeout(cmd)
	cmd.MarkFlagsMutuallyExclusive("fleet", "socket")
}

func (f *fleetFlags) checkRollback(cmd *cobra.Command, list bool) error {
	fleet, _ := cmd.Flags().GetBool("fleet") // the flag exists
	if fleet != (f.file != "") {
		return errors.New("--fleet and -c FILE go together: the file says how to reach etcd")
	}
	if cmd.Flag("timeout").Changed && (list || !fleet) {
		return errors.New("--timeout is only for a rollback with --fleet")
	}
	return f.checkTimeout()
}

func (f *fleetFlags) rollback(ctx context.Context, number int, list, asJSON bool) error {
	operator, err := etcd.NewOperator(f.file, f.timeout)
	if err != nil {
		return err
	}
	if list {
		listing, err := operator.List(ctx)
		return printResult(listing, err, asJSON, printListing)
	}
	outcome, err := operator.Rollback(ctx, number)
	return printOutcome(outcome, err, asJSON)
}

func printOutcome(outcome *etcd.Outcome, err error, asJSON bool) error {
	if outcome == nil {
		return err
	}
	return errors.Join(err, printResult(outcome, nil, asJSON, func(o *etcd.Outcome) {
		if o.Stored {
			fmt.Printf("stored version %d: %s\n", o.Version.Number, describeVersion(o.Version))
		} else {
			fmt.Printf("version %d has this text already\n", o.Version.Number)
		}
		printReports(o.Nodes, o.VerdictOf)
	}))
}

func describeVersion(v etcd.Version) string {
	if v.Restores != 0 {
		return fmt.Sprintf("%s, as in version %d", printable.Escape(v.Summary), v.Restores)
	}
	return printable.Escape(v.Summary)
}

func printReports(reports []etcd.Report, verdictOf func(etcd.Report) etcd.Verdict) {
	if len(reports) == 0 {
		fmt.Println("no node is connected")
	}
	for _, r := range reports {
		verdict := verdictOf(r)
		fmt.Printf("%s: %s, runs version %d\n", printable.Escape(r.Node), verdict, r.InForce)
		if verdict != etcd.Refused && verdict != etcd.Applied {
			continue
		}
		for line := range strings.Lines(r.Refusal + r.Failing) {
			fmt.Println("   ", printable.Escape(strings.TrimSuffix(line, "\n")))
		}
		if r.Checking {
			fmt.Println("    some health checks have no result yet")
		}
	}
}

func printListing(l etcd.Listing) {
	if len(l.Versions) == 0 {
		fmt.Println("no version is stored")
		return
	}
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "VERSION\tPUSHED\tHAS")
	for _, v := range l.Versions {
		switch pushed := v.PushedAt.Local().Format(time.DateTime); {
		case v.PushedAt.IsZero():
			fmt.Fprintf(table, "%d\t\tcannot be read\n", v.Number)
		case v.Number == l.Versions[0].Previous:
			fmt.Fprintf(table, "%d (previous)\t%s\t%s\n", v.Number, pushed, describeVersion(v))
		default:
			fmt.Fprintf(table, "%d\t%s\t%s\n", v.Number, pushed, describeVersion(v))
		}
	}
	_ = table.Flush() // it fails only if standard output is closed
	printReports(l.Nodes, func(r etcd.Report) etcd.Verdict { return r.VerdictOn(l.Versions[0]) })
}
