package screen

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"example.com/fwd/internal/admin"
)

var stateStyles = map[string]style{"up": green, "down": red, "ejected": red, "draining": yellow, "drained": yellow}

// topN returns the n items that sort first, in their original order.
func topN[T any](items []T, n int, compare func(a, b *T) int) (chosen []*T) {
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

func (r *renderer) bitRate(now, before *admin.Traffic) cell {
	return numberCell(r.rate(8*(now.BytesIn+now.BytesOut), 8*(before.BytesIn+before.BytesOut)))
}

// services adds the table of services. If they do not all fit, it keeps first those that
// are not well, and then those with the most flows.
func (r *renderer) services(maxLines int) {
	all := r.now.Services
	if len(all) > maxLines {
		maxLines--
	}
	previous := map[string]admin.Service{}
	for _, s := range r.before.Services {
		previous[s.Name] = s
	}
	rows := []row{nil, append(r.tableHeadings("SERVICE", "MODE", "POOL", ">FLOWS", ">NEW/S", ">PKT/S", ">BIT/S", "STATE"), headings("LISTEN")...)}
	for _, s := range topN(all, maxLines, compareServices) {
		name, before := s.Name, previous[s.Name]
		if s.Removed {
			name += " (removed)"
		}
		cells := r.withOptional(row{
			textCell(bold, name), textCell(normal, s.Mode), textCell(normal, cmp.Or(s.Pool, "-")), numberCell(formatSI(s.TrackedFlows)), numberCell(r.rate(s.FlowsTotal, before.FlowsTotal)),
			ifMeasured(s.Proxy() == nil, r.rate(s.PacketsIn+s.PacketsOut, before.PacketsIn+before.PacketsOut)), r.bitRate(&s.Traffic, &before.Traffic),
			textCell(verdictStyles[s.State], string(s.State)),
		}, ifMeasured(s.HTTP != nil, r.rate(serviceRequests(s), serviceRequests(&before))), ifMeasured(s.HTTP != nil || s.Handshakes != nil, formatSI(s.Errors())))
		rows = append(rows, append(cells, textCell(normal, s.Protocol+" "+strings.Join(s.Listen, " "))))
	}
	if len(all) > maxLines {
		rows = append(rows, row{textCell(faint, fmt.Sprintf("and %s; see --all", Count(len(all)-maxLines, "more service")))})
	}
	r.table(rows...)
}

func compareServices(a, b *admin.Service) int {
	return cmp.Or(slices.Index(admin.States, b.State)-slices.Index(admin.States, a.State), b.TrackedFlows-a.TrackedFlows)
}

type poolBackend struct {
	pool *admin.Pool
	*admin.Backend
}

func poolSeverity(p *admin.Pool) (worst int) {
	for i := range p.Backends {
		worst = max(worst, p.Backends[i].Severity())
	}
	if p.Panic || p.ServingCount() == 0 || len(p.Unresolved) > 0 {
		worst += len(admin.BackendStates)
	}
	return worst
}

// pools adds the table of pools and backends. If they do not all fit, it keeps first those
// that are down, failing or drained, and then the busiest.
func (r *renderer) pools(maxLines int) {
	all, backends, notable := r.now.Pools, 0, 0
	inState := map[string]int{}
	severities := map[string]int{}
	for i, p := range all {
		backends, severities[p.Name] = backends+len(p.Backends), poolSeverity(&all[i])
		for _, b := range p.Backends {
			inState[countedState(&b)]++
			notable += min(b.Severity(), 1)
		}
	}
	shown, truncated := len(all), len(all)+backends > maxLines
	if truncated {
		maxLines--
		shown = min(shown, max(maxLines-notable, (maxLines+1)/2))
	}
	pools := topN(all, shown, func(a, b *admin.Pool) int { return severities[b.Name] - severities[a.Name] })
	var candidates []poolBackend
	for _, p := range pools {
		for i := range p.Backends {
			candidates = append(candidates, poolBackend{p, &p.Backends[i]})
		}
	}
	chosen := topN(candidates, maxLines-len(pools), func(a, b *poolBackend) int {
		return cmp.Or(b.Severity()-a.Severity(), b.OpenFlows-a.OpenFlows)
	})

	previous := r.previousBackends()
	rows := []row{nil, r.tableHeadings("POOL", "STATE", ">SHARE", ">OPEN", ">TOTAL", ">NEW/S", ">BIT/S", "LAST CHECK; NEXT HOP")}
	for _, p := range pools {
		rows = append(rows, r.poolRow(p, previous))
		for ; len(chosen) > 0 && chosen[0].pool == p; chosen = chosen[1:] {
			b := chosen[0].Backend
			rows = append(rows, r.backendRow(b, previous[backendKey{p.Name, b.Address}]))
			inState[countedState(b)]--
		}
	}
	if truncated {
		rows = append(rows, row{textCell(faint, notShownLine(len(all)-len(pools), inState))})
	}
	r.table(rows...)
}

// countedState does not count as up a backend that fails its clients.
func countedState(b *admin.Backend) string {
	if b.State == "up" && b.AtFault() {
		return "failing"
	}
	return b.State
}

func notShownLine(pools int, inState map[string]int) string {
	var parts []string
	if pools > 0 {
		parts = append(parts, Count(pools, "pool"))
	}
	for _, state := range append([]string{"failing"}, admin.BackendStates...) {
		if inState[state] > 0 {
			parts = append(parts, fmt.Sprint(inState[state], " ", state))
		}
	}
	return "not shown: " + strings.Join(parts, ", ") + "; see --all, or fwd status POOL"
}

type backendKey struct{ pool, address string }

func (r *renderer) previousBackends() map[backendKey]admin.Backend {
	previous := map[backendKey]admin.Backend{}
	for _, p := range r.before.Pools {
		for _, b := range p.Backends {
			previous[backendKey{p.Name, b.Address}] = b
		}
	}
	return previous
}

func (r *renderer) loadCells(open int, now, before *admin.Traffic) row {
	return row{numberCell(formatSI(open)), numberCell(formatSI(now.FlowsTotal)), numberCell(r.rate(now.FlowsTotal, before.FlowsTotal)), r.bitRate(now, before)}
}

func (r *renderer) poolRow(p *admin.Pool, previous map[backendKey]admin.Backend) row {
	var now, before admin.Traffic
	var requests, requestsBefore, errors uint64
	open, up, faulty, countsErrors := 0, 0, 0, false
	for _, b := range p.Backends {
		old := previous[backendKey{p.Name, b.Address}]
		now.FlowsTotal, before.FlowsTotal = now.FlowsTotal+b.FlowsTotal, before.FlowsTotal+min(old.FlowsTotal, b.FlowsTotal)
		now.BytesIn, before.BytesIn = now.BytesIn+b.BytesIn, before.BytesIn+min(old.BytesIn, b.BytesIn)
		now.BytesOut, before.BytesOut = now.BytesOut+b.BytesOut, before.BytesOut+min(old.BytesOut, b.BytesOut)
		requests, requestsBefore = requests+backendRequests(&b), requestsBefore+min(backendRequests(&old), backendRequests(&b))
		open += b.OpenFlows
		errors, countsErrors = errors+b.Errors(), countsErrors || b.HTTP != nil || b.Handshakes != nil
		if b.State == "up" {
			up++
			if b.AtFault() {
				faulty++
			}
		}
	}
	state := textCell(bold, fmt.Sprintf("%d/%d up", up, len(p.Backends)))
	if faulty > 0 {
		state.text += fmt.Sprintf(", %d failing", faulty)
	}
	if up == faulty {
		state.style = red
	}
	cells := slices.Concat(row{textCell(bold, p.Name), state, {}}, r.loadCells(open, &now, &before), row{poolNote(p)})
	return r.withOptional(cells, ifMeasured(p.HTTP != nil, r.rate(requests, requestsBefore)), ifMeasured(countsErrors, formatSI(errors)))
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
		notes = append([]string{p.Policy}, httpPoolNotes(p.HTTP)...)
		for _, backend := range slices.Sorted(maps.Keys(p.Edits)) {
			if p.Edits[backend] == "removed" { // the others have rows
				notes = append(notes, "by command: removed "+backend)
			}
		}
		return textCell(faint, strings.Join(notes, "; "))
	}
	return textCell(red, strings.Join(notes, "; "))
}

func (r *renderer) backendRow(b *admin.Backend, before admin.Backend) row {
	name, note, noteStyle, stateStyle := b.Name, b.StateReason(), normal, stateStyles[b.State]
	if b.Name != b.Address {
		name += " (" + b.Address + ")"
	}
	if b.LastCheck != nil && !b.LastCheck.OK {
		noteStyle = red
	}
	if fault := b.Fault(); fault != "" && !b.IsDown() {
		note, noteStyle, stateStyle = fault+"; "+note, red, red
	}
	if b.Overruled != "" {
		note = b.Overruled + "; here: " + note
	}
	if b.Held {
		note = "waits for fwd enable; " + note
	}
	if b.Edited != "" {
		note = "by command: " + b.Edited + "; " + note
	}
	if b.MaxRate > 0 {
		note = strings.TrimPrefix(fmt.Sprintf("%s; at most %d requests/s", note, b.MaxRate), "; ")
	}
	if b.NextHop != "" {
		note += "; " + b.NextHop
	}
	cells := slices.Concat(row{textCell(normal, "  "+name), textCell(stateStyle, b.State), numberCell(formatPercent(b.Share))},
		r.loadCells(b.OpenFlows, &b.Traffic, &before.Traffic), row{textCell(noteStyle, note)})
	return r.withOptional(cells, ifMeasured(b.HTTP != nil, r.rate(backendRequests(b), backendRequests(&before))),
		ifMeasured(b.HTTP != nil || b.Handshakes != nil, formatSI(b.Errors())))
}
