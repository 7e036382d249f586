package screen

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"example.com/fwd/internal/admin"
)

var stateTones = map[string]tone{"up": green, "down": red, "ejected": red, "draining": yellow, "drained": yellow}

// choose returns the n items that sort first, in the order that they had.
func choose[T any](items []T, n int, compare func(a, b *T) int) (chosen []*T) {
	order := make([]int, len(items))
	for i := range order {
		order[i] = i
	}
	slices.SortStableFunc(order, func(a, b int) int { return compare(&items[a], &items[b]) })
	for _, i := range slices.Sorted(slices.Values(order[:min(max(n, 0), len(order))])) {
		chosen = append(chosen, &items[i])
	}
	return chosen
}

func (f *frame) bitRate(now, before *admin.Traffic) cell {
	return figure(f.rate(8*(now.BytesIn+now.BytesOut), 8*(before.BytesIn+before.BytesOut)))
}

// services lists the busiest that fit in so many lines.
func (f *frame) services(room int) {
	all := f.now.Services
	if len(all) > room {
		room--
	}
	earlier := map[string]admin.Service{}
	for _, s := range f.before.Services {
		earlier[s.Name] = s
	}
	rows := []row{nil, f.withRequests(headings("SERVICE", "MODE", "POOL", ">FLOWS", ">NEW/S", ">PKT/S", ">BIT/S", "LISTEN"), requestsHeading)}
	for _, s := range choose(all, room, func(a, b *admin.Service) int { return cmp.Compare(b.TrackedFlows, a.TrackedFlows) }) {
		name, before := s.Name, earlier[s.Name]
		if s.Removed {
			name += " (removed)"
		}
		rows = append(rows, f.withRequests(row{
			say(bold, name), say(normal, s.Mode), say(normal, s.Pool), figure(short(s.TrackedFlows)), figure(f.rate(s.FlowsTotal, before.FlowsTotal)),
			figure(f.rate(s.PacketsIn+s.PacketsOut, before.PacketsIn+before.PacketsOut)), f.bitRate(&s.Traffic, &before.Traffic),
			say(normal, s.Protocol+" "+strings.Join(s.Listen, " ")),
		}, f.requestRate(serviceRequests(s), serviceRequests(&before))))
	}
	if len(all) > room {
		rows = append(rows, row{say(faint, fmt.Sprintf("and %s; see --all", Count(len(all)-room, "more service")))})
	}
	f.table(rows...)
}

// member is a backend in its pool.
type member struct {
	pool *admin.Pool
	*admin.Backend
}

func worry(b *admin.Backend) int { return len(admin.States) - 1 - slices.Index(admin.States, b.State) }

func poolWorry(p *admin.Pool) (most int) {
	for i := range p.Backends {
		most = max(most, worry(&p.Backends[i]))
	}
	if p.Panic || p.Serving() == 0 || len(p.Unresolved) > 0 {
		most += len(admin.States)
	}
	return most
}

// pools fills so many lines: first with what is wrong, then with what is busy.
func (f *frame) pools(room int) {
	all, backends := f.now.Pools, 0
	inState := map[string]int{}
	worries := map[string]int{}
	for i, p := range all {
		backends, worries[p.Name] = backends+len(p.Backends), poolWorry(&all[i])
		for _, b := range p.Backends {
			inState[b.State]++
		}
	}
	shown, cut := len(all), len(all)+backends > room
	if cut {
		room--
		shown = min(shown, max(room-inState["down"]-inState["ejected"], (room+1)/2))
	}
	pools := choose(all, shown, func(a, b *admin.Pool) int { return worries[b.Name] - worries[a.Name] })
	var members []member
	for _, p := range pools {
		for i := range p.Backends {
			members = append(members, member{p, &p.Backends[i]})
		}
	}
	chosen := choose(members, room-len(pools), func(a, b *member) int { return cmp.Or(worry(b.Backend)-worry(a.Backend), b.OpenFlows-a.OpenFlows) })

	earlier := f.earlierBackends()
	rows := []row{nil, f.withRequests(headings("POOL", "STATE", ">SHARE", ">OPEN", ">TOTAL", ">NEW/S", ">BIT/S", "LAST CHECK; NEXT HOP"), requestsHeading)}
	for _, p := range pools {
		rows = append(rows, f.poolRow(p, earlier))
		for ; len(chosen) > 0 && chosen[0].pool == p; chosen = chosen[1:] {
			b := chosen[0].Backend
			rows = append(rows, f.backendRow(b, earlier[memberKey{p.Name, b.Address}]))
			inState[b.State]--
		}
	}
	if cut {
		rows = append(rows, row{say(faint, leftOut(len(all)-len(pools), inState))})
	}
	f.table(rows...)
}

func leftOut(pools int, inState map[string]int) string {
	var parts []string
	if pools > 0 {
		parts = append(parts, Count(pools, "pool"))
	}
	for _, state := range admin.States {
		if inState[state] > 0 {
			parts = append(parts, fmt.Sprint(inState[state], " ", state))
		}
	}
	return "not shown: " + strings.Join(parts, ", ") + "; see --all, or fwd status POOL"
}

type memberKey struct{ pool, address string }

func (f *frame) earlierBackends() map[memberKey]admin.Backend {
	earlier := map[memberKey]admin.Backend{}
	for _, p := range f.before.Pools {
		for _, b := range p.Backends {
			earlier[memberKey{p.Name, b.Address}] = b
		}
	}
	return earlier
}

func (f *frame) load(open int, now, before *admin.Traffic) row {
	return row{figure(short(open)), figure(short(now.FlowsTotal)), figure(f.rate(now.FlowsTotal, before.FlowsTotal)), f.bitRate(now, before)}
}

func (f *frame) poolRow(p *admin.Pool, earlier map[memberKey]admin.Backend) row {
	var now, before admin.Traffic
	var requests, requestsBefore uint64
	open, up := 0, 0
	for _, b := range p.Backends {
		was := earlier[memberKey{p.Name, b.Address}]
		now.FlowsTotal, before.FlowsTotal = now.FlowsTotal+b.FlowsTotal, before.FlowsTotal+min(was.FlowsTotal, b.FlowsTotal)
		now.BytesIn, before.BytesIn = now.BytesIn+b.BytesIn, before.BytesIn+min(was.BytesIn, b.BytesIn)
		now.BytesOut, before.BytesOut = now.BytesOut+b.BytesOut, before.BytesOut+min(was.BytesOut, b.BytesOut)
		requests, requestsBefore = requests+backendRequests(&b), requestsBefore+min(backendRequests(&was), backendRequests(&b))
		if open += b.OpenFlows; b.State == "up" {
			up++
		}
	}
	state := say(bold, fmt.Sprintf("%d/%d up", up, len(p.Backends)))
	if up == 0 {
		state.tone = red
	}
	cells := slices.Concat(row{say(bold, p.Name), state, {}}, f.load(open, &now, &before), row{poolNote(p)})
	return f.withRequests(cells, f.requestRate(requests, requestsBefore))
}

func poolNote(p *admin.Pool) cell {
	var notes []string
	if p.Panic {
		notes = append(notes, "in panic: too few backends are healthy, so health is ignored")
	}
	for _, name := range slices.Sorted(maps.Keys(p.Unresolved)) {
		notes = append(notes, fmt.Sprintf("cannot resolve %s: %s", name, p.Unresolved[name]))
	}
	if notes == nil {
		return say(faint, p.Policy)
	}
	return say(red, strings.Join(notes, "; "))
}

func (f *frame) backendRow(b *admin.Backend, before admin.Backend) row {
	name, note, noteTone := b.Name, "unchecked", normal
	if b.Name != b.Address {
		name += " (" + b.Address + ")"
	}
	if b.LastCheck != nil {
		if note = b.LastCheck.Reason; !b.LastCheck.OK {
			noteTone = red
		}
	}
	// Checks do not explain these states.
	if last := len(b.Transitions) - 1; last >= 0 && (b.State == "ejected" || b.DrainReason != "" || b.State == "down" && b.LastCheck == nil) {
		if b.LastCheck == nil {
			note = b.Transitions[last].Reason
		} else {
			note = b.Transitions[last].Reason + "; " + note
		}
	}
	if b.Overruled != "" {
		note = b.Overruled + "; here: " + note
	}
	if b.NextHop != "" {
		note += "; " + b.NextHop
	}
	cells := slices.Concat(row{say(normal, "  "+name), say(stateTones[b.State], b.State), figure(percent(b.Share))},
		f.load(b.OpenFlows, &b.Traffic, &before.Traffic), row{say(noteTone, note)})
	return f.withRequests(cells, f.requestRate(backendRequests(b), backendRequests(&before)))
}
