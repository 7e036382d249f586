package main

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/spf13/cobra"

	"example.com/fwd/internal/ops/doctor"
	"example.com/fwd/internal/ops/etcd"
	"example.com/fwd/internal/ops/screen"
	"example.com/fwd/internal/sys/printable"
)

func doctorCommand() *cobra.Command {
	var (
		file    string
		clients []string
		options doctor.Options
		asJSON  bool
	)
	cmd := &cobra.Command{
		Use:   "doctor -c FILE",
		Short: "Find what is wrong with this host or its backends, and the remedy",
		Long: `Examines the kernel, the interfaces and the routes, and probes each configured
backend and the way to the clients. It changes no setting, and works whether or
not fwd is running. Run it as root. It exits 1 if it finds a fault, and warns
where it could not tell that clients get their replies.`,
		Args: cobra.NoArgs,
		PreRunE: func(*cobra.Command, []string) error {
			for _, text := range clients {
				client, err := netip.ParseAddr(text)
				if err != nil || !client.IsGlobalUnicast() || client.Zone() != "" {
					return fmt.Errorf("--client %q is not a unicast address, such as 198.51.100.7", text)
				}
				client = client.Unmap()
				if len(options.Clients) > 1 || len(options.Clients) == 1 && options.Clients[0].Is4() == client.Is4() {
					return errors.New("--client takes one address of each family")
				}
				options.Clients = append(options.Clients, client)
			}
			if options.Timeout < 10*time.Millisecond || options.Timeout > time.Minute {
				return errors.New("--timeout must be from 10ms to 1m")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, _ []string) error {
			cfg, err := etcd.Load(cmd.Context(), file)
			if err != nil {
				return err
			}
			report, err := doctor.Run(cmd.Context(), cfg, options)
			err = printResult(report, err, asJSON, printFindings)
			if err == nil && report.Faults > 0 {
				return errors.New("found " + screen.Count(report.Faults, "fault"))
			}
			return err
		},
	}
	fileFlag(cmd, &file)
	cmd.Flags().StringSliceVar(&clients, "client", nil, "follow replies all the way to the live client at `ADDR`, which gets a few stray packets")
	cmd.Flags().DurationVar(&options.Timeout, "timeout", 2*time.Second, "how long to wait for each answer")
	jsonFlag(cmd, &asJSON)
	return cmd
}

func printFindings(report doctor.Report) {
	for _, f := range report.Findings {
		fmt.Printf("%-7s  %-12s  %s\n", f.Level, f.Check, printable.Escape(f.Message))
		if f.Remedy != "" {
			fmt.Printf("%23s-> %s\n", "", printable.Escape(f.Remedy))
		}
	}
	if report.Faults == 0 {
		fmt.Println("no faults,", screen.Count(report.Warnings, "warning"))
	}
}
