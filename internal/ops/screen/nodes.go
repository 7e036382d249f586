package screen

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"example.com/fwd/internal/admin"
)

// renderFleet returns the lines of a screen with a row for each node.
func renderFleet(status *admin.Status, layout Layout) []string {
	fleet := status.Fleet
	// A summary has 0 for what none of the services measures.
	rate := func(n uint64, ofHTTP bool) string {
		return ifMeasured(n > 0 || slices.ContainsFunc(status.Services, func(s admin.Service) bool { return ofHTTP && s.HTTP != nil || !ofHTTP && s.Proxy() == nil }), formatSI(n)).text
	}
	rows := []row{headings("NODE", "VERSION", "CONFIG", ">FLOWS", ">NEW/S", ">PKT/S", ">BIT/S", ">REQ/S", "STATE")}
	for _, node := range fleet.Nodes {
		name, config, state := node.Address, textCell(normal, cmp.Or(node.Config, "-")), textCell(red, node.Contact+": "+node.Problem)
		figures := []string{"-", "-", "-", "-", "-"}
		if node.Contact == admin.PeerSelf {
			name += " (this)"
		}
		if node.Config != "" && node.Config != fleet.Nodes[0].Config {
			config = textCell(yellow, node.Config+" (differs)")
		}
		if s := node.Summary; s != nil {
			figures = []string{formatSI(s.OpenFlows), formatSI(s.FlowRate), rate(s.PacketRate, false), formatSI(s.BitRate), rate(s.RequestRate, true)}
			state = textCell(verdictStyles[s.State], strings.TrimSuffix(cmp.Or(readiness[s.State], "not ready")+": "+s.Reason, ": "))
			if s.EtcdVersion > 0 {
				config.text = fmt.Sprintf("etcd %d, %s", s.EtcdVersion, config.text)
			}
		} else if node.Contact == admin.PeerAlive || node.Contact == admin.PeerSelf {
			state = textCell(yellow, "unknown: "+node.Problem)
		}
		cells := row{textCell(bold, name), textCell(normal, cmp.Or(node.Version, "-")), config}
		for _, figure := range figures {
			cells = append(cells, numberCell(figure))
		}
		rows = append(rows, append(cells, state))
	}
	for _, drain := range fleet.Drains {
		rows = append(rows, row{textCell(yellow, "drained in the fleet: "+drain)})
	}
	p := page{Layout: layout}
	p.table(rows...)
	return p.lines
}

var readiness = map[admin.State]string{admin.Serving: "ready", admin.Degraded: "ready, but degraded"}

// PrintOutcomes says what has become of an order on each node.
func PrintOutcomes(outcomes []admin.Outcome) {
	rows := []row{headings("NODE", "ORDER", "STATE")}
	for _, o := range outcomes {
		text := o.State
		switch {
		case o.Result != admin.OrderApplied:
			text = o.Contact + ": " + o.Problem
		case o.State == "missing":
			text = "has no such backend; the order holds if it gets one"
		case o.Reason != "":
			text += " (" + o.Reason + ")"
		}
		if o.OpenFlows > 0 {
			text += ", " + Count(o.OpenFlows, "open flow")
		}
		rows = append(rows, row{textCell(normal, o.Address), textCell(normal, o.Result), textCell(normal, text)})
	}
	var p page
	p.table(rows...)
	fmt.Println(strings.Join(p.lines, "\n"))
}
