package screen

import "fmt"

func (f *frame) bgp() (rows []row) {
	bgp := f.now.BGP
	if bgp == nil {
		return nil
	}
	text, t := fmt.Sprintf("%d announced", len(bgp.Announced)), normal
	if len(bgp.Withheld) > 0 {
		text, t = fmt.Sprintf("%s, %d withheld, such as %s", text, len(bgp.Withheld), bgp.Withheld[0]), yellow
	}
	rows = append(rows, row{say(bold, "bgp"), say(t, text)})
	for _, s := range bgp.Sessions {
		text, t := fmt.Sprintf("%s AS%d %s", s.Peer, s.ASN, s.State), red
		if s.Established() {
			text, t = fmt.Sprintf("%s for %s, %s", text, age(f.now.At.Sub(s.EstablishedAt)), Count(s.Routes, "route")), normal
			if !s.Graceful {
				text += ", no graceful restart"
			}
		}
		if s.Problem != "" {
			text, t = text+": "+s.Problem, red
		}
		rows = append(rows, row{say(bold, ""), say(t, text)})
	}
	return rows
}
