package main

import (
	"io"
	"net/netip"
	"time"

	"example.com/fwd/internal/admin"
)

// flowPrinter prints flows as they come, so its columns have fixed widths. It does
// without fmt, which would take most of the time of a long list.
type flowPrinter struct {
	out    io.Writer
	asJSON bool
	count  int
	buf    []byte
}

const (
	flowHeadings = "PROTO CLIENT                VIP                   BACKEND               SNAT                  STATE         EXPIRES  SERVICE\n"

	protocolWidth, endpointWidth, stateWidth, expiryWidth = 5, 21, 12, 8
	spaces                                                = "                      "
)

func (l *flowPrinter) header() string {
	if l.asJSON {
		return "["
	}
	return flowHeadings
}

func (l *flowPrinter) add(flows []admin.Flow) error {
	b := l.buf[:0]
	for i := range flows {
		if l.count++; l.count == 1 {
			b = append(b, l.header()...)
		} else if l.asJSON {
			b = append(b, ',')
		}
		if l.asJSON {
			b = flows[i].AppendJSON(append(b, '\n'))
		} else {
			b = appendFlowRow(b, &flows[i])
		}
	}
	l.buf = b
	_, err := l.out.Write(b)
	return err
}

// finish is left out after a failure, so that a part of the JSON cannot pass for the whole.
func (l *flowPrinter) finish() error {
	var text string
	if l.count == 0 {
		text = l.header()
	}
	if l.asJSON {
		text += "\n]\n"
	}
	_, err := io.WriteString(l.out, text)
	return err
}

func appendFlowRow(b []byte, f *admin.Flow) []byte {
	b = padTo(append(b, f.Protocol...), len(b)+protocolWidth)
	for _, end := range [...]netip.AddrPort{f.Client, f.VIP, f.Backend, f.SNAT} {
		if end.IsValid() {
			b = padTo(end.AppendTo(b), len(b)+endpointWidth)
		} else {
			b = padTo(append(b, '-'), len(b)+endpointWidth)
		}
	}
	b = padTo(append(b, f.State...), len(b)+stateWidth)
	left := expiresIn(f).String()
	b = append(append(b, spaces[:max(expiryWidth-len(left), 0)]...), left...)
	return append(append(append(b, "  "...), f.Service...), '\n')
}

// padTo fills a column up to a length, and adds the space before the next.
func padTo(b []byte, length int) []byte { return append(b, spaces[:max(length-len(b), 0)+1]...) }

func expiresIn(f *admin.Flow) time.Duration { return time.Duration(f.ExpiresSeconds+0.5) * time.Second }
