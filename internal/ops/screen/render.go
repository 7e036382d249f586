// Package screen shows a balancer's status in a terminal, for `fwd status`. Start at
// viewer.go, which samples the status; render.go lays out one screen.
package screen

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"example.com/fwd/internal/admin"
)

// Layout is the size of a screen. A width or height of 0 means no limit.
type Layout struct {
	Width, Height int
	Colour        bool
}

// renderer builds one screen from two samples of the status.
type renderer struct {
	page
	now, before *admin.Status
	seconds     float64 // between the two; 0 when there are no rates
	hasHTTP     bool    // some service has mode http
	hasErrors   bool    // some service or backend has had one
}

// render returns the lines of a screen. It shows rates only if both samples come from the same
// process.
func render(now, before *admin.Status, layout Layout) []string {
	r := &renderer{page: page{Layout: layout}, now: now, before: before}
	if before.PID == now.PID && before.StartedAt.Equal(now.StartedAt) {
		r.seconds = max(now.At.Sub(before.At).Seconds(), 0)
	}
	r.hasHTTP = slices.ContainsFunc(now.Services, func(s admin.Service) bool { return s.HTTP != nil })
	r.hasErrors = hasErrors(now)
	const tableOverhead = 4 // two blank lines and two headings
	const minTableLines = 6
	summary := r.summary()
	r.table(append(r.verdict(min(layout.Height/3, layout.Height-len(summary)-tableOverhead-minTableLines-1)), summary...)...)
	services, pools := len(now.Services), len(now.Pools)
	for _, pool := range now.Pools {
		pools += len(pool.Backends)
	}
	// If not everything fits, the services get a third of the lines, or whatever the pools leave.
	if maxLines := max(layout.Height-len(r.lines)-tableOverhead, minTableLines); layout.Height > 0 && services+pools > maxLines {
		services = min(services, max(maxLines/3, maxLines-pools))
		pools = maxLines - services
	}
	r.services(services)
	r.pools(pools)
	return r.lines
}

// rate formats a counter's increase per second. A counter that has gone down was reset, so all
// of its value is new.
func (r *renderer) rate(now, before uint64) string {
	if r.seconds == 0 {
		return "-"
	}
	if now >= before {
		now -= before
	}
	return formatSI(float64(now) / r.seconds)
}

// capLines limits the lines of one item of the summary to a twelfth of the screen.
func (r *renderer) capLines(n int) int {
	if r.Height == 0 {
		return n
	}
	return min(n, max(r.Height/12, 1))
}

// capped keeps as many of one item's lines as the screen has room for.
func (r *renderer) capped(lines []string) []string {
	if n := r.capLines(len(lines)); n < len(lines) {
		lines[n-1] += fmt.Sprintf(", and %d more", len(lines)-n)
		return lines[:n]
	}
	return lines
}

// labelWidth is that of the summary's first column, at its widest.
const labelWidth = len("interface  ")

// addFunc adds lines to the summary, with a label beside the first.
type addFunc func(label string, st style, lines ...string)

func (r *renderer) summary() (rows []row) {
	s := r.now
	add := func(label string, st style, lines ...string) {
		for _, line := range lines {
			rows, label = append(rows, row{textCell(bold, label), textCell(st, line)}), ""
		}
	}
	window := ""
	if r.seconds > 0 {
		window = ", rates over " + s.At.Sub(r.before.At).Round(10*time.Millisecond).String()
	}
	add("fwd", normal, fmt.Sprintf("%s, pid %d, up %s%s", s.Version, s.PID, formatAge(s.At.Sub(s.StartedAt)), window))
	if s.Config.RolledBackTo != 0 {
		add("config", yellow, fmt.Sprintf("rolled back to revision %d, in place of %s", s.Config.RolledBackTo, s.Config.File))
	} else {
		add("config", normal, s.Config.File+", "+Count(int(s.Config.Reloads), "reload"))
	}
	if s.Config.LastError != "" {
		lines := strings.Split("the last reload was refused: "+s.Config.LastError, "\n")
		add("", red, lines[:r.capLines(len(lines))]...)
	}
	r.etcd(add)
	add("interface", normal, r.interfaces()...)
	add("fallback", normal, r.fallbacks()...)
	add("workers", normal, r.workers()...)
	r.bgp(add)
	if flows := s.Flows; flows.Capacity > 0 {
		add("flows", normal, fmt.Sprintf("%d of %d (%s)", flows.Tracked, flows.Capacity, formatPercent(float64(flows.Tracked)/float64(flows.Capacity))))
	}
	add("untracked", normal, r.capped(r.untracked())...)
	add("bandwidth", normal, r.capped(r.bandwidths())...)
	add("routes", normal, r.capped(r.routes())...)
	add("tls", normal, r.capped(r.certificates())...)
	r.http(add)
	r.fleet(add)
	dropStyle := normal
	if r.seconds > 0 && !maps.Equal(s.Drops, r.before.Drops) {
		dropStyle = yellow
	}
	if len(s.Workers) > 0 || len(s.Drops) > 0 {
		add("drops", dropStyle, r.counterLines(s.Drops, r.before.Drops)...)
	}
	if a := s.Access; a != (admin.AccessStats{}) {
		add("access", normal, fmt.Sprint("prefixes ", a.Prefixes), fmt.Sprint("country networks ", a.CountryNetworks), fmt.Sprint("blocks ", a.Blocks))
	}
	if len(s.Events) > 0 {
		add("events", normal, r.counterLines(s.Events, r.before.Events)...)
	}
	return rows
}

// untracked describes the services with tracking: on_change, and those that still have slots from it.
func (r *renderer) untracked() (lines []string) {
	for _, s := range r.now.Services {
		if s.Tracking == "on_change" || s.UnsettledSlots > 0 {
			lines = append(lines, s.Name+": "+Count(s.UnsettledSlots, "unsettled slot"))
		}
	}
	return lines
}

// interfaces puts interfaces with the same description on one line.
func (r *renderer) interfaces() (lines []string) {
	groups := map[string][]string{}
	for _, link := range r.now.Interfaces {
		text := "up"
		if !link.Up {
			text = "DOWN"
		}
		if link.Queues > 0 {
			text += fmt.Sprintf(", %s mode, %s", link.Mode, Count(link.Queues, "queue"))
		}
		if link.Fault != "" {
			text += ", NOT FORWARDING"
		}
		if link.Offload {
			text += ", offload"
		}
		for _, member := range link.Members {
			state := "standby"
			if member.InUse {
				state = "in use"
			} else if !member.Up {
				state = "DOWN"
			}
			text += ", " + member.Name + " " + state
		}
		groups[text] = append(groups[text], link.Name)
	}
	for _, text := range slices.Sorted(maps.Keys(groups)) {
		lines = append(lines, strings.Join(groups[text], " ")+" "+text)
	}
	return lines
}

// fallbacks lists each distinct reason for a slower mode, with its remedy on the next line.
func (r *renderer) fallbacks() (lines []string) {
	seen := map[string]bool{"": true}
	for _, link := range r.now.Interfaces {
		if !seen[link.Fallback] {
			seen[link.Fallback] = true
			cause, remedy, _ := strings.Cut(link.Fallback, "; ")
			lines = append(lines, link.Name+": "+cause+";", remedy)
		}
	}
	return lines[:r.capLines(len(lines))]
}

func (r *renderer) workers() (lines []string) {
	describe := func(now, before admin.Worker) string {
		return fmt.Sprintf("%s received (%s/s), %s sent (%s/s)", formatSI(now.ReceivedFrames), r.rate(now.ReceivedFrames, before.ReceivedFrames), formatSI(now.SentFrames), r.rate(now.SentFrames, before.SentFrames))
	}
	var sum, sumBefore admin.Worker
	for i, w := range r.now.Workers {
		var before admin.Worker
		if i < len(r.before.Workers) {
			before = r.before.Workers[i]
		}
		lines = append(lines, fmt.Sprintf("CPU %d, queues %v, %s", w.CPU, w.Queues, describe(w, before)))
		sum.ReceivedFrames, sumBefore.ReceivedFrames = sum.ReceivedFrames+w.ReceivedFrames, sumBefore.ReceivedFrames+before.ReceivedFrames
		sum.SentFrames, sumBefore.SentFrames = sum.SentFrames+w.SentFrames, sumBefore.SentFrames+before.SentFrames
	}
	if r.capLines(len(lines)) < len(lines) {
		return []string{fmt.Sprintf("%d together: %s", len(lines), describe(sum, sumBefore))}
	}
	return lines
}

// counterLines lists counters, the fastest rising first, wrapped to the width of the screen.
func (r *renderer) counterLines(now, before map[string]uint64) (lines []string) {
	const margin = labelWidth + len(", and 99 more")
	if len(now) == 0 {
		return []string{"none"}
	}
	names := slices.SortedFunc(maps.Keys(now), func(a, b string) int {
		return cmp.Or(cmp.Compare(now[b]-before[b], now[a]-before[a]), cmp.Compare(now[b], now[a]), cmp.Compare(a, b))
	})
	for i, name := range names {
		text := name + " " + formatSI(now[name])
		if r.seconds > 0 && now[name] != before[name] {
			text += " (" + r.rate(now[name], before[name]) + "/s)"
		}
		switch last := len(lines) - 1; {
		case last >= 0 && len(lines[last])+len(text)+2 <= cmp.Or(r.Width, 120)-margin:
			lines[last] += ", " + text
		case len(lines) < r.capLines(len(names)):
			lines = append(lines, text)
		default:
			lines[last] += fmt.Sprintf(", and %d more", len(names)-i)
			return lines
		}
	}
	return lines
}
