package verdict

import (
	"strings"

	"example.com/fwd/internal/admin"
)

// Weaknesses finds what weakens a promise in the parts of a status that describe the
// configuration, etcd, BGP and the fleet.
func Weaknesses(status *admin.Status) (found []admin.Reason) {
	add := func(code, format string, args ...any) { found = append(found, admin.Weakness(code, format, args...)) }
	// The cause of a refusal is left out, since it may quote a secret.
	if etcd := status.Etcd; etcd != nil && etcd.Refusal != "" {
		add("reload_refused", "version %d from etcd was refused, and the previous one stays; `fwd status` has the reason", etcd.Seen)
	} else if status.Config.LastError != "" {
		add("reload_refused", "the last reload was refused, and a restart might fail too; `fwd status` has the reason")
	}
	if revision := status.Config.RolledBackTo; revision != 0 {
		add("rolled_back", "revision %d is in force only until the next reload, upgrade or restart; mend the file, and reload", revision)
	}
	if etcd := status.Etcd; etcd != nil && etcd.Problem != "" {
		add("etcd", "%s", etcd.Problem)
	}
	if status.BGP != nil {
		for _, session := range status.BGP.Sessions {
			if !session.Established() {
				add("bgp_session", "%s is not told of this node's routes: %s", session.Name(), session.Problem)
			} else if session.Problem != "" {
				add("bgp_session", "in the BGP session with %s, %s", session.Name(), session.Problem)
			} else if session.BFD == admin.BFDDown {
				add("bfd", "BFD with %s is down, so a failover would take the whole hold time: %s", session.Name(), session.BFDProblem)
			}
		}
	}
	if fleet := status.Fleet; fleet != nil {
		var silent []string
		for _, peer := range fleet.Peers {
			if peer.State == admin.PeerSilent {
				silent = append(silent, peer.Address)
			}
		}
		if silent != nil {
			add("fleet", "no reports arrive from %s; check the way to fleet.listen, and the clocks", strings.Join(silent, ", "))
		}
		for _, warning := range fleet.Warnings[:min(len(fleet.Warnings), maxReasonsOfAKind)] {
			add("fleet", "in the fleet, %s", warning)
		}
	}
	return found
}
