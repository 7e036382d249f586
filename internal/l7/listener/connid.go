package listener

import (
	"crypto/rand"
	"errors"
	"sync/atomic"

	"github.com/quic-go/quic-go"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/wire/quiclb"
)

// NewIDGenerator returns a generator of QUIC connection IDs that the packet tier
// routes to this node. Without a server ID, the IDs are marked as unroutable.
func NewIDGenerator(settings *config.HTTP3) (quic.ConnectionIDGenerator, error) {
	if len(settings.ServerID) == 0 {
		return unroutableIDs{}, nil
	}
	id, idErr := quiclb.NewServerID(settings.ServerID)
	ids, err := quiclb.NewGenerator(quiclb.Config{
		ID: settings.ConfigID, ServerIDLength: id.Len(), NonceLength: settings.NonceLength, Key: settings.Key,
	}, id)
	return ids, errors.Join(idErr, err)
}

type unroutableIDs struct{}

func (unroutableIDs) ConnectionIDLen() int { return 9 }

func (u unroutableIDs) GenerateConnectionID() (quic.ConnectionID, error) {
	id := make([]byte, u.ConnectionIDLen())
	rand.Read(id)
	id[0] = (quiclb.MaxConfigID+1)<<5 | byte(len(id)-1)
	return quic.ConnectionIDFromBytes(id), nil
}

// swappableIDs lets a reload replace the generator of a running quic.Transport.
type swappableIDs struct {
	atomic.Pointer[quic.ConnectionIDGenerator]
}

func (r *swappableIDs) ConnectionIDLen() int { return (*r.Load()).ConnectionIDLen() }

func (r *swappableIDs) GenerateConnectionID() (quic.ConnectionID, error) {
	return (*r.Load()).GenerateConnectionID()
}
