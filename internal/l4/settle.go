package l4

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"time"

	"example.com/fwd/internal/l4/plan"
	"example.com/fwd/internal/sys/concurrent"
)

// Searches for strays take at most about one part in searchShare of a worker's time.
const searchShare = 100

// settleSlots runs beside the control loop until Close. While a table of an untracked listener has
// pinned slots, it looks through the flows for those that can be settled.
func (t *tier) settleSlots() {
	for pause := time.Second / 4; concurrent.Sleep(t.closing, pause, nil); {
		search, began := plan.NewStraySearch(t.plan.Load()), time.Now()
		pause = time.Second / 4
		if search == nil {
			continue
		}
		err := t.whileOpen(func() error { return t.engine.Flows().WalkAhead(search.Visit) })
		pause = min(max(searchShare*time.Since(began), time.Second), time.Minute)
		if err == nil {
			_ = t.Do(func() error { t.planner.Settle(search); return nil }) // it fails only at a stop
		}
	}
}

func (t *tier) Histories() *plan.Histories { return t.plan.Load().Histories() }

func (t *tier) AdoptHistories(data []byte) error {
	var histories plan.Histories
	if err := json.Unmarshal(data, &histories); err != nil {
		return fmt.Errorf("read the earlier owners: %w", err)
	}
	return t.Do(func() error {
		for pool, address := range histories.Backends {
			key, err := netip.ParseAddrPort(address)
			if err != nil {
				addr, _ := netip.ParseAddr(address)
				key = netip.AddrPortFrom(addr, 0)
			}
			if !key.IsValid() {
				continue
			}
			if pin, ok := t.pools.Pin(pool, key); ok {
				defer pin.Release()
			}
		}
		t.planner.AdoptHistories(&histories)
		t.Update()
		return nil
	})
}
