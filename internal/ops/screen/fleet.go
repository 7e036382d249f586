package screen

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"example.com/fwd/internal/admin"
)

// fleet puts the peers that are alike on one line.
func (r *renderer) fleet() []string {
	fleet := r.now.Fleet
	lines := []string{fmt.Sprintf("%s, %s, %s copied", fleet.Address, Count(len(fleet.Peers), "peer"), Count(fleet.CopiedFlows, "flow"))}
	if !fleet.CaughtUp {
		lines[0] += ", catching up"
	}
	groups := map[string][]string{}
	for _, peer := range fleet.Peers {
		text := peer.State
		if peer.State != admin.PeerGone {
			text += ", flows " + strings.ReplaceAll(peer.Flows, "_", " ")
		}
		groups[text] = append(groups[text], peer.Address)
	}
	for _, text := range slices.Sorted(maps.Keys(groups)) {
		peers := groups[text]
		shown := r.capLines(len(peers))
		line := text + ": " + strings.Join(peers[:shown], " ")
		if shown < len(peers) {
			line += fmt.Sprintf(" and %d more", len(peers)-shown)
		}
		lines = append(lines, line)
	}
	return lines
}
