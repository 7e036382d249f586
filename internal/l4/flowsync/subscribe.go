package flowsync

import (
	"context"
	"crypto/tls"
	"net"
	"time"

	"example.com/fwd/internal/worker/flowrecord"
)

// Subscription is a request for one peer's flows.
type Subscription struct {
	TLS *tls.Config
	// WithReplicas also asks for the peer's replicas, whose owners may be gone.
	WithReplicas bool
	// ApplySync must not keep the messages after it returns.
	ApplySync func([]flowrecord.SyncMessage) error
	// AdoptHistories is called before ApplySync, if the peer has any and WithReplicas is set.
	AdoptHistories func([]byte) error
	// CaughtUp is called once ApplySync has had the whole bulk update.
	CaughtUp func()
}

// Receive applies the peer's messages until ctx ends or the connection fails. It closes conn.
func (s Subscription) Receive(ctx context.Context, conn net.Conn) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	peer, request := tls.Client(conn, s.TLS), []byte{requestOwned}
	if s.WithReplicas {
		request[0] = requestAll
	}
	_ = conn.SetDeadline(time.Now().Add(stallTimeout)) // if that fails, so does what follows
	if _, err := peer.Write(request); err != nil {
		return err
	}
	for frames := (frameReader{from: peer}); ; {
		_ = conn.SetDeadline(time.Now().Add(stallTimeout))
		kind, messages, err := frames.next()
		if err == nil && len(messages) > 0 {
			err = s.ApplySync(messages)
		} else if err == nil && kind == frameHistories {
			err = s.AdoptHistories(frames.data)
		}
		if err != nil {
			return err
		}
		if kind == frameBulkDone {
			s.CaughtUp()
		}
	}
}
