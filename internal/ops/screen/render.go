// Package screen shows a balancer's status in a terminal.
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

// Layout is the room on a screen. A size of 0 is no limit.
type Layout struct {
	Width, Height int
	Colour        bool
}

// frame is one screen in the making.
type frame struct {
	page
	now, before *admin.Status
	seconds     float64 // between the two; 0 when there are no rates
	proxies     bool    // some service has mode http
}

// render shows a status, with the rates since an earlier one if that is of the same process.
func render(now, before *admin.Status, layout Layout) []string {
	f := &frame{page: page{Layout: layout}, now: now, before: before}
	if before.PID == now.PID && before.StartedAt.Equal(now.StartedAt) {
		f.seconds = max(now.At.Sub(before.At).Seconds(), 0)
	}
	f.proxies = slices.ContainsFunc(now.Services, func(s admin.Service) bool { return s.HTTP != nil })
	f.table(f.summary()...)
	const frames = 4 // two blank lines and two headings
	services, pools := len(now.Services), len(now.Pools)
	for _, pool := range now.Pools {
		pools += len(pool.Backends)
	}
	if room := max(layout.Height-len(f.lines)-frames, 6); layout.Height > 0 && services+pools > room {
		services = min(services, max(room/3, room-pools))
		pools = room - services
	}
	f.services(services)
	f.pools(pools)
	return f.lines
}

// rate is per second. A counter that is lower than before belongs to something new.
func (f *frame) rate(now, before uint64) string {
	if f.seconds == 0 {
		return "-"
	}
	if now >= before {
		now -= before
	}
	return short(float64(now) / f.seconds)
}

// few is how many lines one subject of the summary may take on a limited screen.
func (f *frame) few(of int) int {
	if f.Height == 0 {
		return of
	}
	return min(of, max(f.Height/12, 1))
}

func (f *frame) summary() (rows []row) {
	s := f.now
	add := func(label string, t tone, lines ...string) {
		for _, line := range lines {
			rows, label = append(rows, row{say(bold, label), say(t, line)}), ""
		}
	}
	window := ""
	if f.seconds > 0 {
		window = ", rates over " + s.At.Sub(f.before.At).Round(10*time.Millisecond).String()
	}
	add("fwd", normal, fmt.Sprintf("%s, pid %d, up %s%s", s.Version, s.PID, age(s.At.Sub(s.StartedAt)), window))
	if s.NotReady != "" {
		add("not ready", red, s.NotReady)
	}
	if s.Config.RolledBackTo != 0 {
		add("config", yellow, fmt.Sprintf("rolled back to revision %d, in place of %s", s.Config.RolledBackTo, s.Config.File))
	} else {
		add("config", normal, s.Config.File+", "+Count(int(s.Config.Reloads), "reload"))
	}
	if s.Config.LastError != "" {
		lines := strings.Split("the last reload was refused: "+s.Config.LastError, "\n")
		add("", red, lines[:f.few(len(lines))]...)
	}
	f.etcd(add)
	add("interface", normal, f.interfaces()...)
	add("fallback", normal, f.fallbacks()...)
	add("workers", normal, f.workers()...)
	rows = append(rows, f.bgp()...)
	if flows := s.Flows; flows.Capacity > 0 {
		add("flows", normal, fmt.Sprintf("%d of %d (%s)", flows.Tracked, flows.Capacity, percent(float64(flows.Tracked)/float64(flows.Capacity))))
	}
	f.http(add)
	if s.Fleet != nil {
		add("fleet", normal, f.fleet()...)
		add("", yellow, s.Fleet.Warnings[:f.few(len(s.Fleet.Warnings))]...)
	}
	dropTone := normal
	if f.seconds > 0 && !maps.Equal(s.Drops, f.before.Drops) {
		dropTone = yellow
	}
	if len(s.Workers) > 0 || len(s.Drops) > 0 {
		add("drops", dropTone, f.counts(s.Drops, f.before.Drops)...)
	}
	if a := s.Access; a != (admin.Access{}) {
		add("access", normal, fmt.Sprint("prefixes ", a.Prefixes), fmt.Sprint("country networks ", a.CountryNetworks), fmt.Sprint("blocks ", a.Blocks))
	}
	if len(s.Events) > 0 {
		add("events", normal, f.counts(s.Events, f.before.Events)...)
	}
	return rows
}

// interfaces puts those that are alike on one line.
func (f *frame) interfaces() (lines []string) {
	alike := map[string][]string{}
	for _, link := range f.now.Interfaces {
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
		alike[text] = append(alike[text], link.Name)
	}
	for _, text := range slices.Sorted(maps.Keys(alike)) {
		lines = append(lines, strings.Join(alike[text], " ")+" "+text)
	}
	return lines
}

// fallbacks says each reason once, with its cure on a line of its own.
func (f *frame) fallbacks() (lines []string) {
	said := map[string]bool{"": true}
	for _, link := range f.now.Interfaces {
		if !said[link.Fallback] {
			said[link.Fallback] = true
			cause, cure, _ := strings.Cut(link.Fallback, "; ")
			lines = append(lines, link.Name+": "+cause+";", cure)
		}
	}
	return lines[:f.few(len(lines))]
}

func (f *frame) workers() (lines []string) {
	describe := func(now, before admin.Worker) string {
		return fmt.Sprintf("%s received (%s/s), %s sent (%s/s)", short(now.ReceivedFrames), f.rate(now.ReceivedFrames, before.ReceivedFrames), short(now.SentFrames), f.rate(now.SentFrames, before.SentFrames))
	}
	var sum, sumBefore admin.Worker
	for i, w := range f.now.Workers {
		var before admin.Worker
		if i < len(f.before.Workers) {
			before = f.before.Workers[i]
		}
		lines = append(lines, fmt.Sprintf("CPU %d, queues %v, %s", w.CPU, w.Queues, describe(w, before)))
		sum.ReceivedFrames, sumBefore.ReceivedFrames = sum.ReceivedFrames+w.ReceivedFrames, sumBefore.ReceivedFrames+before.ReceivedFrames
		sum.SentFrames, sumBefore.SentFrames = sum.SentFrames+w.SentFrames, sumBefore.SentFrames+before.SentFrames
	}
	if f.few(len(lines)) < len(lines) {
		return []string{fmt.Sprintf("%d together: %s", len(lines), describe(sum, sumBefore))}
	}
	return lines
}

// counts lists first what rises fastest, in lines that fit.
func (f *frame) counts(now, before map[string]uint64) (lines []string) {
	const margin = len("interface  ") + len(", and 99 more")
	if len(now) == 0 {
		return []string{"none"}
	}
	names := slices.SortedFunc(maps.Keys(now), func(a, b string) int {
		return cmp.Or(cmp.Compare(now[b]-before[b], now[a]-before[a]), cmp.Compare(now[b], now[a]), cmp.Compare(a, b))
	})
	for i, name := range names {
		text := name + " " + short(now[name])
		if f.seconds > 0 && now[name] != before[name] {
			text += " (" + f.rate(now[name], before[name]) + "/s)"
		}
		switch last := len(lines) - 1; {
		case last >= 0 && len(lines[last])+len(text)+2 <= cmp.Or(f.Width, 120)-margin:
			lines[last] += ", " + text
		case len(lines) < f.few(len(names)):
			lines = append(lines, text)
		default:
			lines[last] += fmt.Sprintf(", and %d more", len(names)-i)
			return lines
		}
	}
	return lines
}
