package proxy

import (
	"context"

	"example.com/fwd/internal/l7/dispatch"
	"example.com/fwd/internal/wire/httpmsg"
)

// tunnel carries a WebSocket until both directions have ended, or either fails.
func (r *request) tunnel(answer *dispatch.Answer) error {
	client, err := r.Switch(answer.Response)
	if err != nil {
		return r.sent(err)
	}
	defer context.AfterFunc(answer.Context(), func() { client.Close() })()
	inbound := make(chan int64)
	go func() { inbound <- r.carry(answer.Tunnel, client, answer) }()
	r.bytesOut = r.carry(client, answer.Tunnel, answer)
	r.bytesIn.Store(<-inbound)
	r.fault = answer.Interrupted()
	return nil
}

// carry passes an end on as a half-close, and a failure as the end of both.
func (r *request) carry(to, from httpmsg.Stream, answer *dispatch.Answer) (total int64) {
	// Most tunnels are quiet most of the time, and then hold only this.
	small := make([]byte, 1024)
	var large *httpmsg.Buffer
	for {
		buffer := small
		if large != nil {
			buffer = large[:]
		}
		n, err := from.Read(buffer)
		if !r.allowed() {
			err = denied
		} else if n > 0 {
			answer.Alive()
			total += int64(n)
			if _, failed := to.Write(buffer[:n]); failed != nil {
				err = failed
			}
		}
		if busy := n >= len(small) && err == nil; busy && large == nil {
			large = httpmsg.NewBuffer()
		} else if !busy && large != nil {
			large.Release()
			large = nil
		}
		if httpmsg.Ended(err) && to.CloseWrite() == nil {
			return total
		} else if err != nil {
			to.Close()
			from.Close()
			return total
		}
	}
}
