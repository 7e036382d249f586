package main

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strings"

	"github.com/spf13/cobra"

	"example.com/fwd/internal/hostnet/backendhost"
	"example.com/fwd/internal/sys/printable"
)

// backendFlags is the command line of `fwd backend`.
type backendFlags struct {
	host            backendhost.Host
	request         backendhost.Request
	vips, balancers []string
	undo            bool
}

func backendCommand() *cobra.Command {
	var f backendFlags
	cmd := &cobra.Command{
		Use:   "backend --mode MODE --vip ADDR",
		Short: "Prepare this host as a backend for dsr or a tunnel",
		Long: `Puts the VIPs on loopback, keeps the host from claiming them by ARP, loosens a
strict rp_filter and sets up the tunnel. It can be repeated, and lasts until
--undo or a reboot. Flags that take a list can be repeated or given commas.`,
		Example: `  fwd backend --mode dsr --vip 192.0.2.10
  fwd backend --mode gue --vip 192.0.2.10,2001:db8:100::1 --balancer 10.0.0.2,10.0.0.3
  fwd backend --undo`,
		Args:    cobra.NoArgs,
		PreRunE: func(cmd *cobra.Command, _ []string) error { return f.parse(cmd) },
		RunE:    func(cmd *cobra.Command, _ []string) error { return f.run(cmd.OutOrStdout()) },
	}
	flags := cmd.Flags()
	flags.StringVar((*string)(&f.request.Mode), "mode", "", "the service's `MODE`: dsr, ipip, gre or gue")
	flags.StringSliceVar(&f.vips, "vip", nil, "an `ADDR` that the service listens on")
	flags.StringSliceVar(&f.balancers, "balancer", nil, "an address or `PREFIX` that tunnel packets may come from")
	flags.StringSliceVar(&f.request.Interfaces, "interface", nil, "the `NAME` of an interface that packets arrive by (default: each Ethernet one with an address)")
	flags.Uint16Var(&f.request.GUEPort, "gue-port", 0, fmt.Sprintf("the service's gue_port, `N` (default %d)", backendhost.DefaultGUEPort))
	flags.StringVar((*string)(&f.request.Decap), "decap", "", "`WHAT` ends the tunnel: kernel, bpf, or auto for the kernel if it can (default auto)")
	flags.BoolVar(&f.host.DryRun, "dry-run", false, "print the equivalent commands and change nothing")
	flags.BoolVar(&f.undo, "undo", false, "take back all earlier changes, or those for --mode and --vip")
	flags.StringVar(&f.host.StateDir, "state-dir", backendhost.DefaultStateDir, "the `DIR` that records the changes")
	return cmd
}

func (f *backendFlags) parse(cmd *cobra.Command) error {
	for _, text := range f.vips {
		vip, err := netip.ParseAddr(text)
		if err != nil {
			return fmt.Errorf("--vip %q is not an IP address: write it without a port or a length, such as 192.0.2.10", text)
		}
		f.request.VIPs = append(f.request.VIPs, vip)
	}
	for _, text := range f.balancers {
		prefix, err := netip.ParsePrefix(text)
		if addr, addrErr := netip.ParseAddr(text); addrErr == nil && addr.Zone() == "" {
			prefix, err = addr.Prefix(addr.BitLen())
		}
		if err != nil {
			return fmt.Errorf("--balancer %q is not an address or a prefix, such as 10.0.0.2 or 10.0.0.0/24", text)
		}
		f.request.Balancers = append(f.request.Balancers, prefix)
	}
	switch {
	case cmd.Flag("gue-port").Changed && f.request.GUEPort == 0:
		return errors.New("--gue-port must be from 1 to 65535")
	case !f.undo || f.request.Mode != "" && len(f.vips) > 0: // an undo may repeat the whole original command
		return f.request.Check()
	case len(f.balancers)+len(f.request.Interfaces) > 0 || f.request.GUEPort != 0 || f.request.Decap != "":
		return errors.New("--undo chooses by --mode and --vip alone; to drop a balancer or an interface, repeat the command without it")
	case f.request.Mode != "":
		return f.request.Mode.Check()
	}
	return nil
}

func (f *backendFlags) run(out io.Writer) (err error) {
	var report backendhost.Report
	noChanges := "Nothing to change: the host is prepared."
	if f.undo {
		noChanges = "Nothing to take back."
		report, err = f.host.Undo(f.request.Mode, f.request.VIPs)
	} else {
		report, err = f.host.Apply(f.request)
	}
	if err != nil {
		return err
	}
	lines, comment := report.Changes, ""
	if f.host.DryRun {
		lines, comment = report.Script, "# "
	}
	if len(lines) == 0 {
		lines = []string{comment + noChanges}
	}
	for _, note := range report.Notes {
		lines = append(lines, comment+note)
	}
	for i := range lines {
		lines[i] = printable.Escape(lines[i])
	}
	_, err = fmt.Fprintln(out, strings.Join(lines, "\n"))
	return err
}
