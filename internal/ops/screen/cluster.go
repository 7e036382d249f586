package screen

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"example.com/fwd/internal/admin"
)

// fleet puts peers in the same state on one line.
func (r *renderer) fleet(add addFunc) {
	fleet := r.now.Fleet
	if fleet == nil {
		return
	}
	lines := []string{fmt.Sprintf("%s, %s, %s copied", fleet.Address, Count(len(fleet.Peers), "peer"), Count(fleet.ReplicaFlows, "flow"))}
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
	add("fleet", normal, lines...)
	add("", yellow, fleet.Warnings[:r.capLines(len(fleet.Warnings))]...)
}

func (r *renderer) bgp(add addFunc) {
	bgp := r.now.BGP
	if bgp == nil {
		return
	}
	text, st := fmt.Sprintf("%d announced", len(bgp.Announced)), normal
	if len(bgp.Withheld) > 0 {
		text, st = fmt.Sprintf("%s, %d withheld, such as %s", text, len(bgp.Withheld), bgp.Withheld[0]), yellow
	}
	add("bgp", st, text)
	for _, s := range bgp.Sessions {
		name := s.Name()
		if s.Interface != "" && s.Peer.IsValid() {
			name += fmt.Sprintf(" (%s)", s.Peer.WithZone(""))
		}
		text, st := fmt.Sprintf("%s AS%d %s", name, s.ASN, s.State), red
		if s.Established() {
			text, st = fmt.Sprintf("%s for %s, %s", text, formatAge(r.now.At.Sub(s.EstablishedAt)), Count(s.Routes, "route")), normal
			if !s.Graceful {
				text += ", no graceful restart"
			}
		}
		if s.BFD != "" {
			text += ", BFD " + s.BFD
		}
		if s.Problem != "" {
			text, st = text+": "+s.Problem, red
		} else if s.BFDProblem != "" {
			text, st = text+": "+s.BFDProblem, yellow
		}
		add("", st, text)
	}
}

// etcd does not say why a version was refused, because the config row above it does.
func (r *renderer) etcd(add addFunc) {
	etcd := r.now.Etcd
	if etcd == nil {
		return
	}
	text, st := fmt.Sprintf("version %d, watching %s", etcd.InForce, etcd.Endpoint), normal
	if etcd.Endpoint == "" {
		text, st = fmt.Sprintf("version %d, not connected", etcd.InForce), yellow
	}
	if etcd.Refusal != "" {
		text, st = fmt.Sprintf("%s; version %d was refused", text, etcd.Seen), red
	}
	add("etcd", st, text)
	if etcd.Problem != "" {
		add("", red, etcd.Problem)
	}
}
