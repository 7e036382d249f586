package main

import (
	"io"
	"net/netip"
	"time"

	"example.com/fwd/internal/admin"
)

// flowPrinter prints flows as they arrive, so its columns have fixed widths. It avoids fmt,
// which would take most of the time of a long listing.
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

func (p *flowPrinter) header() string {
	if p.asJSON {
		return "["
	}
	return flowHeadings
}

func (p *flowPrinter) add(flows []admin.Flow) error {
	b := p.buf[:0]
	for i := range flows {
		p.count++
		if p.count == 1 {
			b = append(b, p.header()...)
		} else if p.asJSON {
			b = append(b, ',')
		}
		if p.asJSON {
			b = flows[i].AppendJSON(append(b, '\n'))
		} else {
			b = appendFlowRow(b, &flows[i])
		}
	}
	p.buf = b
	_, err := p.out.Write(b)
	return err
}

// finish must not be called after a failure, so that partial output is not valid JSON.
func (p *flowPrinter) finish() error {
	var text string
	if p.count == 0 {
		text = p.header()
	}
	if p.asJSON {
		text += "\n]\n"
	}
	_, err := io.WriteString(p.out, text)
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
