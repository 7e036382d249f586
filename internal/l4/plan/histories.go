package plan

import (
	"slices"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
)

// With tracking: on_change, the listeners that read one Maglev table share its balance.History.
// A listener that stops doing so, or leaves the configuration, keeps a retired copy for the
// connections that it has no flows of.

// tableKey names a Maglev table. The protocol counts because a failing backend keeps only TCP.
type tableKey struct {
	Pool     string `json:"pool"`
	Protocol uint8  `json:"protocol"`
	Backends string `json:"backends"` // which of the pool's: ipv4, ipv6 or all
}

func (k listenerKey) table() tableKey {
	switch {
	case k.mode == snapshot.Tunnel:
		return tableKey{k.pool, k.proto, "all"}
	case k.Addr.Is4():
		return tableKey{k.pool, k.proto, "ipv4"}
	}
	return tableKey{k.pool, k.proto, "ipv6"}
}

func (k tableKey) picker(view *pool.View) *balance.Picker {
	switch pickers := view.Pools[k.Pool]; {
	case pickers == nil:
		return nil
	case k.Backends == "all":
		return pickers.Tunnel
	case k.Backends == "ipv4":
		return pickers.IPv4
	default:
		return pickers.IPv6
	}
}

// tracking is the state of a listener that concerns histories.
type tracking struct {
	untracked bool
	mayStray  bool // it may have flows that its table's History does not allow for
	leftover  *balance.History
}

type sharedHistory struct {
	*balance.History
	hold time.Duration
	// strays are the slots that have got a peer's flow to another backend since the last search.
	strays map[int]bool
	// joinedIn is the number of the latest plan in which a listener with flows has come to share it.
	joinedIn int
}

func (k tableKey) moment(plan *Plan, hold time.Duration, now time.Time) balance.Moment {
	return balance.Moment{Now: now, Hold: hold, Keeps: func(id uint32) bool {
		m := plan.member(id)
		return m != nil && m.State != pool.Ended && (m.State != pool.Failing || k.Protocol == packet.TCP)
	}}
}

// wantsUntracked is false while a retired listener has some of the ports, since a packet of a
// settled slot would pass that one's flows by.
func (l *listener) wantsUntracked(retired []*listener) bool {
	return !l.retired && l.service.Tracking == config.TrackOnChange && l.leftover == nil && !slices.ContainsFunc(retired, l.overlaps)
}

// advanceHistories moves every History on to the plan's pickers.
func (p *Planner) advanceHistories(plan *Plan, now time.Time) {
	p.restoreHistories(plan, now)
	retired := slices.DeleteFunc(slices.Collect(p.listeners.all), func(l *listener) bool { return !l.retired })
	for l := range p.listeners.all {
		if l.untracked && !l.wantsUntracked(retired) {
			l.untracked, l.leftover = false, p.histories[l.table()].History
		}
		if l.overdue(now) {
			l.leftover = nil
		} else if l.leftover != nil {
			l.leftover = l.leftover.Retire(l.table().moment(plan, l.service.IdleTimeout, now))
		}
	}
	holds, strays := map[tableKey]time.Duration{}, map[tableKey]bool{}
	for l := range p.listeners.all {
		l.untracked = l.wantsUntracked(retired)
		if key := l.table(); l.untracked {
			holds[key], strays[key] = max(holds[key], l.service.IdleTimeout), strays[key] || l.mayStray
		}
		l.mayStray = !l.untracked
	}
	next := map[tableKey]*sharedHistory{}
	for key, hold := range holds {
		h := p.histories[key]
		if h == nil {
			h = &sharedHistory{History: balance.NewHistory(key.picker(plan.view))}
		}
		h.History, h.hold, next[key] = h.Next(key.picker(plan.view), key.moment(plan, hold, now)), hold, h
		if strays[key] {
			h.History, h.joinedIn = h.PinAll(), plan.number
		}
	}
	p.histories, p.historiesEdited = next, false
	p.holdEarlierOwners(plan)
}

func (p *Planner) historyOf(l *listener) *balance.History {
	if l.untracked {
		return p.histories[l.table()].History
	}
	return l.leftover
}

func (p *Planner) addPredecessors(snap *snapshot.Snapshot) {
	for old := range p.listeners.all {
		if !old.retired || old.leftover == nil {
			continue
		}
		for l := range p.listeners.all {
			if out := snap.Listeners[l.id]; !l.retired && l.overlaps(old) {
				out.Replaces = append(out.Replaces, snap.Listeners[old.id])
			}
		}
	}
}

// holdEarlierOwners keeps the pools from calling those backends drained, or forgetting them.
func (p *Planner) holdEarlierOwners(plan *Plan) {
	held, seen := map[*balance.Load]bool{}, map[*balance.History]bool{}
	for l := range p.listeners.all {
		if h := p.historyOf(l); h != nil && !seen[h] {
			seen[h] = true
			for id := range h.EarlierOwners {
				held[plan.member(id).Load] = true
			}
		}
	}
	for load := range held {
		load.Untracked.Store(true)
	}
	for load := range p.earlierOwners {
		load.Untracked.Store(held[load])
	}
	p.earlierOwners = held
}

func (p *Planner) historiesDue(now time.Time) bool {
	for _, h := range p.histories {
		if h.Due(now, h.hold) {
			return true
		}
	}
	return p.historiesEdited || slices.ContainsFunc(p.listeners.byID, func(l *listener) bool { return l != nil && l.leftover.Due(now, l.service.IdleTimeout) })
}
