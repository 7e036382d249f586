package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/sys/printable"
)

func explainCommand() *cobra.Command {
	var f clientFlags
	var request admin.ExplainRequest
	return f.addTo(&cobra.Command{
		Use:     "explain PROTO CLIENT:PORT VIP:PORT",
		Short:   "Say where a flow goes and why, without changing anything",
		Example: "  fwd explain tcp 203.0.113.5:51234 192.0.2.10:80",
		Args:    cobra.ExactArgs(3),
		PreRunE: func(_ *cobra.Command, args []string) (err error) {
			request, err = admin.ParseExplainRequest(args[0], args[1], args[2])
			return err
		},
		RunE: func(cmd *cobra.Command, _ []string) error {
			explanation, err := f.client.Explain(cmd.Context(), request)
			return printResult(explanation, err, f.asJSON, printExplanation)
		},
	})
}

func printExplanation(e admin.Explanation) {
	row := func(name, format string, args ...any) {
		fmt.Printf("%-10s %s\n", name, printable.Escape(fmt.Sprintf(format, args...)))
	}
	row("packet", "%s %s > %s", e.Protocol, e.Client, e.VIP)
	if e.FromHost {
		defer row("remedy", "connect from another host, or straight to a backend; only a service of mode http or tcp serves the balancer itself")
	}
	if e.Verdict == admin.Ignored && e.FromHost {
		row("service", "%s (%s, pool %s)", e.Service, e.Mode, e.Pool)
		row("verdict", "ignored: the client is this host, whose packets to the VIP stay on loopback and never reach fwd, so the kernel refuses them")
		return
	} else if e.Verdict == admin.Ignored {
		row("verdict", "ignored: no packet service listens there, so it is left to the kernel")
		return
	}
	row("service", "%s (%s, pool %s)", e.Service, e.Mode, e.Pool)
	row("access", "%s", e.Rule)
	if f := e.Flow; f != nil {
		row("flow", "%s, to %s, expires in %s", f.State, f.Backend, expiresIn(f))
	} else if e.Untracked {
		row("flow", "none, and it needs none: its slot has not moved")
	} else {
		row("flow", "none yet")
	}
	if e.EarlierOwner.IsValid() {
		row("moved", "a connection that began before the pool changed is at %s", e.EarlierOwner)
	}
	if e.SYNProxy {
		row("syn proxy", "fwd shakes hands with the client first")
	}
	if e.Backend.IsValid() {
		row("chosen by", "%s", describeChoice(e))
		if e.BackendName == e.Backend.String() || e.BackendName == e.Backend.Addr().String() {
			row("backend", "%s", e.Backend)
		} else {
			row("backend", "%s (%s)", e.Backend, e.BackendName)
		}
		row("next hop", "%s", e.NextHop)
	}
	label, verdict := "leaves as", e.Verdict
	if e.Reason != "" {
		label, verdict = "answer", verdict+": "+e.Reason
	}
	if e.FromHost {
		verdict += ", because the client is this host"
	}
	for _, p := range e.Sent {
		row(label, "%s", formatPacket(p))
	}
	row("verdict", "%s", verdict)
}

func describeChoice(e admin.Explanation) string {
	text := e.ChosenBy
	switch {
	case e.Slot != nil:
		text += fmt.Sprintf(", slot %d of %d", e.Slot.Index, e.Slot.TableSize)
	case text == admin.ByFlow:
		text = "the existing flow"
	case text == admin.ByStatelessHash:
		text = "its hash alone, for the flow table is full"
	case text == string(balance.PolicyTwoChoices):
		text += ", in one random draw"
	case text == string(balance.PolicyRoundRobin) || text == string(balance.PolicyLeastConn):
		text += ", if no other flow comes first"
	}
	if e.Diverted {
		text += ", whose own backend is at max_connections"
	}
	if e.QUIC {
		text += "; a QUIC connection ID that names a server comes first"
	}
	return text
}
