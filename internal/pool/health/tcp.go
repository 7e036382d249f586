package health

import (
	"bytes"
	"net"
	"slices"
)

// checkTCP sends the request, if any, and reads until the reply has what is expected.
func (p *Prober) checkTCP(conn net.Conn) error {
	if p.onlyConnects() {
		return nil
	}
	if len(p.check.Send) > 0 {
		if _, err := conn.Write(p.check.Send); err != nil {
			return exchangeError("request", err)
		}
	}
	var reply []byte
	for len(reply) < maxBody {
		reply = slices.Grow(reply, 512)
		n, err := conn.Read(reply[len(reply):min(cap(reply), maxBody)])
		searchFrom := max(len(reply)-len(p.check.Expect), 0)
		reply = reply[:len(reply)+n]
		switch {
		case len(reply) == 0 && err != nil:
			return exchangeError("reply", err)
		case n > 0 && bytes.Contains(reply[searchFrom:], p.check.Expect):
			return nil
		case err != nil: // a timeout too, since nothing else tells that a reply is whole
			return p.wrongReply(reply)
		}
	}
	return p.wrongReply(reply)
}

func (p *Prober) wrongReply(reply []byte) error {
	return Refusal("reply %s does not contain %s", quote(string(reply)), quote(string(p.check.Expect)))
}
