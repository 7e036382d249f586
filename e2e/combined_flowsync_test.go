package e2e

import (
	"fmt"
	"testing"

	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// The flows are opened on one node and moved to the other. Their replies still
// pass the first, so they need the state of both.
func TestFlowSyncWithRestartsAndUpgrades(t *testing.T) {
	s := newSyncRig(t, site.FullNAT, site.IPv4, 2)
	a, b := s.nodes[0], s.nodes[1]
	a.join()
	b.join()
	var flows []*backend.Flow
	moveAnother := func() {
		t.Helper()
		s.routeTo(a)
		flow := s.open("tcp", s.echo())
		labtest.Eventually(t, func() error {
			if len(b.flows("--client", flow.Local().String())) == 0 {
				return fmt.Errorf("%s has no copy of the flow in which %s", b.member.Name, flow.Identity)
			}
			return nil
		})
		s.routeTo(b)
		flows = append(flows, flow)
		s.expectAlive(flows...)
	}
	crash := func(n *syncNode) {
		n.awaitSavedFlows(len(flows))
		n.kill()
		n.start()
	}
	stop := func(n *syncNode) {
		s.check(n.fwd.Stop())
		n.start()
	}
	moveAnother()
	for _, restart := range []func(*syncNode){crash, (*syncNode).upgrade, stop} {
		for _, n := range s.nodes {
			restart(n)
			s.expectAlive(flows...)
		}
		moveAnother()
	}
}
