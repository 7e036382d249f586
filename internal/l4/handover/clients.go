package handover

import (
	"time"

	"example.com/fwd/internal/pool"
)

const (
	// clientsInterval is how often changed clients are sent while the flows are copied, so that few
	// are left for the pause.
	clientsInterval = 20 * time.Millisecond
	// clientsRounds bounds the rounds before that, since clients may change faster than they are sent.
	clientsRounds = 8
)

// PrecopyClients sends the clients of persistence while they are still in use, unless the
// successor is too old to take them. It must precede the flows, which hold them.
func (s *Successor) PrecopyClients(pools *pool.Manager) error {
	if !s.wantsClients {
		return nil
	}
	s.clients = pools.CopyClients()
	for range clientsRounds {
		start := time.Now()
		if err := s.sendClients(pool.AllChanges); err != nil {
			_, _, err = s.channel.receive() // the successor may have sent its reason
			return err
		}
		if time.Since(start) < clientsInterval {
			break
		}
	}
	return nil
}

func (s *Successor) sendClients(limit pool.ChangeLimit) error {
	if s.clients == nil {
		return nil
	}
	err := s.clients.Send(limit, func(data []byte) error { return s.send(msgClients, data) })
	s.clientsSentAt = time.Now()
	return err
}
