package handover

import (
	"math"
	"time"

	"example.com/fwd/internal/pool"
)

// clientsInterval is how often changed clients are sent while the flows are copied, so that few
// are left for the pause.
const clientsInterval = 5 * time.Millisecond

// PrecopyClients sends the clients of persistence while they are still in use, unless the
// successor is too old to take them. It must precede the flows, which hold them.
func (s *Successor) PrecopyClients(pools *pool.Manager) error {
	if !s.wantsClients {
		return nil
	}
	s.clients = pools.CopyClients()
	// Clients may change faster than they are sent, so the rounds end once they stop shrinking.
	for previous := time.Duration(math.MaxInt64); ; {
		start := time.Now()
		if err := s.catchUpOnClients(pool.AllChanges); err != nil {
			return err
		}
		took := time.Since(start)
		if took < clientsInterval || took > previous/4*3 {
			return nil
		}
		previous = took
	}
}

// catchUpOnClients sends changed clients, and waits until the successor has restored all that it was
// sent. Otherwise it would work off the socket's buffer in the pause.
func (s *Successor) catchUpOnClients(limit pool.ChangeLimit) error {
	if s.clients == nil {
		return nil
	}
	if err := s.sendClients(limit); err == nil {
		_ = s.send(msgCaughtUp, nil) // after either failure, receive gets the successor's reason
	}
	_, _, err := s.channel.receive(msgCaughtUp)
	return err
}

func (s *Successor) sendClients(limit pool.ChangeLimit) error {
	if s.clients == nil {
		return nil
	}
	err := s.clients.Send(limit, func(data []byte) error { return s.send(msgClients, data) })
	s.clientsSentAt = time.Now()
	return err
}
