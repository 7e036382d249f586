package proxy

import (
	"errors"
	"sync/atomic"
	"syscall"

	"example.com/fwd/internal/sys/panics"
	"example.com/fwd/internal/wire/httpmsg"
)

var errPeerClosed = errors.New("the peer has closed the connection")

// relay copies bytes between two connections, until both directions have ended or either
// fails. An idle direction holds neither a goroutine nor a buffer.
type relay struct {
	client, backend httpmsg.Tunnel
	// admit sees the size of each piece before it is passed on. An error ends the relay.
	admit func(in, out int) error
	// done is called once, with the error of a panic if there was one.
	done func(panicked error)

	ended    atomic.Int32 // directions
	panicked atomic.Pointer[error]
}

func (r *relay) start() {
	go r.run(true)
	go r.run(false)
}

// run copies in one direction until that is idle or has ended.
func (r *relay) run(inbound bool) {
	to, from := r.client, r.backend
	if inbound {
		to, from = from, to
	}
	var err error
	if panicked := panics.Catch(func() { err = r.copy(to, from, inbound) }); panicked != nil {
		err = panicked
		r.panicked.Store(new(panicked))
	}
	if err == nil {
		from.Park(func() { r.run(inbound) })
		return
	}
	if httpmsg.IsEOF(err) {
		err = to.CloseWrite()
	}
	// A peer that cannot be written to may have sent more, which the other direction passes on first.
	if err != nil && !errors.Is(err, errPeerClosed) {
		r.client.Close()
		r.backend.Close()
	}
	if both := r.ended.Add(1) == 2; both {
		var panicked error
		if p := r.panicked.Load(); p != nil {
			panicked = *p
		}
		panics.Contain(func() { r.done(panicked) })
	}
}

// copy returns nil when from is idle.
func (r *relay) copy(to, from httpmsg.Tunnel, inbound bool) error {
	buffer := httpmsg.NewBuffer()
	defer buffer.Release()
	for {
		n, err := from.Read(buffer[:])
		if n > 0 {
			in, out := 0, n
			if inbound {
				in, out = n, 0
			}
			if err := r.admit(in, out); err != nil {
				return err
			}
			if _, err := to.Write(buffer[:n]); errors.Is(err, syscall.EPIPE) || errors.Is(err, syscall.ECONNRESET) {
				return errPeerClosed
			} else if err != nil {
				return err
			}
		}
		if errors.Is(err, syscall.ECONNRESET) {
			to.AwaitDelivery()
		}
		if n == 0 || err != nil {
			return err
		}
	}
}
