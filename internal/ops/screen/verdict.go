package screen

import (
	"fmt"
	"slices"

	"example.com/fwd/internal/admin"
)

var verdictStyles = map[admin.State]style{admin.Serving: green, admin.Degraded: yellow, admin.Failing: red}

// verdict returns the top of the screen: the state, and up to maxLines of warnings. They are
// wrapped and not cut, since their likely cause comes last.
func (r *renderer) verdict(maxLines int) []row {
	var rows []row
	add := func(label string, st style, indent, text string) {
		for _, line := range wrap(text, r.Width-labelWidth-len(indent)) {
			rows, label = append(rows, row{textCell(bold, label), textCell(st, indent+line)}), ""
		}
	}
	maxLines, incomplete := max(maxLines, 2), false
	for _, warning := range r.now.Warnings {
		add("warning", verdictStyles[warning.State], "", warning.Text)
		for _, backend := range warning.Backends {
			add("", verdictStyles[warning.State], "  ", backend)
		}
		if r.Height > 0 && len(rows) > maxLines {
			rows, incomplete = rows[:maxLines], true
			break
		}
	}
	st, text := r.state()
	if i := slices.IndexFunc(r.now.Services, func(s admin.Service) bool { return s.Maintenance }); i >= 0 {
		text += "; service " + r.now.Services[i].Name + " is in maintenance"
	}
	if incomplete {
		text += fmt.Sprintf(" (--all has the rest of %s)", Count(len(r.now.Warnings), "warning"))
	}
	return append([]row{{textCell(bold, "state"), textCell(st, text)}}, rows...)
}

// state goes by the worst service too, because a node stays ready while a service fails.
func (r *renderer) state() (style, string) {
	var failing []*admin.Service
	for i, s := range r.now.Services {
		if slices.ContainsFunc(s.Families, func(f admin.FamilyVerdict) bool { return f.State == admin.Failing }) {
			failing = append(failing, &r.now.Services[i])
		}
	}
	switch node := r.now.Node; {
	case node.State == "" && r.now.NotReady != "": // from a fwd that is too old to have a verdict
		return red, "not ready: " + r.now.NotReady
	case node.State == "":
		return normal, "ready"
	case node.State == admin.Failing:
		return red, "failing, so not ready"
	case failing != nil:
		return red, "degraded, and failing for " + admin.NameServices(failing)
	default:
		return verdictStyles[node.State], string(node.State)
	}
}
