package l4

import (
	"time"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/worker/flowrecord"
)

const quietAfter = 3 * time.Second

func (t *tier) CountDependentFlows(copied bool) (count int, err error) {
	err = t.engine.Flows().Walk(func(records []flowrecord.Record) error {
		snap := t.plan.Load().Snapshot
		for i := range records {
			r := &records[i]
			known := int(r.Service) < len(snap.Listeners) && snap.Listeners[r.Service] != nil
			quiet := known && snap.Listeners[r.Service].Timeouts.Of(r.State)-r.Remaining > quietAfter
			depends := !r.Replica && (!copied || !quiet)
			if r.Translated && !r.ForeignSNAT && snap.Routes.IsLocal(r.Reply.Dst.IP()) {
				// Its replies come here whoever carries it. If a peer does, the client's FIN goes there.
				depends = !quiet || !r.Sides[conntrack.FromBackend].FIN
			}
			if depends && r.State.Open() {
				count++
			}
		}
		return nil
	})
	return count, err
}

func (*httpOnly) CountDependentFlows(bool) (int, error) { return 0, nil }
