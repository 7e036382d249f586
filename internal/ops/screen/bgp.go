package screen

import "fmt"

func (r *renderer) bgp() (rows []row) {
	bgp := r.now.BGP
	if bgp == nil {
		return nil
	}
	text, st := fmt.Sprintf("%d announced", len(bgp.Announced)), normal
	if len(bgp.Withheld) > 0 {
		text, st = fmt.Sprintf("%s, %d withheld, such as %s", text, len(bgp.Withheld), bgp.Withheld[0]), yellow
	}
	rows = append(rows, row{textCell(bold, "bgp"), textCell(st, text)})
	for _, s := range bgp.Sessions {
		text, st := fmt.Sprintf("%s AS%d %s", s.Peer, s.ASN, s.State), red
		if s.Established() {
			text, st = fmt.Sprintf("%s for %s, %s", text, formatAge(r.now.At.Sub(s.EstablishedAt)), Count(s.Routes, "route")), normal
			if !s.Graceful {
				text += ", no graceful restart"
			}
		}
		if s.Problem != "" {
			text, st = text+": "+s.Problem, red
		}
		rows = append(rows, row{textCell(bold, ""), textCell(st, text)})
	}
	return rows
}
