package proxy

import (
	"context"
	"sync"

	"example.com/fwd/internal/l7/dispatch"
	"example.com/fwd/internal/wire/httpmsg"
)

// tunnel relays a WebSocket until both directions have ended, or either fails.
func (r *request) tunnel(attempt *dispatch.Attempt) error {
	client, err := r.SwitchProtocols(attempt.Response)
	if err != nil {
		return r.noteWriteError(err)
	}
	defer context.AfterFunc(attempt.Context(), func() { client.Close() })()
	var inbound sync.WaitGroup
	inbound.Go(func() {
		r.relayTunnel(attempt.Tunnel, client, attempt, func(n int) { r.countIn(n); attempt.CountBytes(n, 0) })
	})
	r.relayTunnel(client, attempt.Tunnel, attempt, func(n int) { r.countOut(n); attempt.CountBytes(0, n) })
	inbound.Wait()
	r.fault = attempt.CancelCause()
	return nil
}

// relayTunnel is copyTunnel, except that a panic cancels the attempt, which closes both
// connections.
func (r *request) relayTunnel(to, from httpmsg.Tunnel, attempt *dispatch.Attempt, count func(bytes int)) {
	attempt.Contain(func() { r.copyTunnel(to, from, attempt, count) })
}

// copyTunnel relays one direction. It passes EOF on as a half-close, and closes
// both connections after an error.
func (r *request) copyTunnel(to, from httpmsg.Tunnel, attempt *dispatch.Attempt, count func(bytes int)) {
	// Most tunnels are idle most of the time, so the large buffer is held only while data flows.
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
			attempt.MarkProgress()
			count(n)
			if _, writeErr := to.Write(buffer[:n]); writeErr != nil {
				err = writeErr
			}
		}
		if busy := n >= len(small) && err == nil; busy && large == nil {
			large = httpmsg.NewBuffer()
		} else if !busy && large != nil {
			large.Release()
			large = nil
		}
		if httpmsg.IsEOF(err) {
			if err = to.CloseWrite(); err == nil {
				return
			}
		}
		if err != nil {
			to.Close()
			from.Close()
			return
		}
	}
}
