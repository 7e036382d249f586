package listener

import (
	"crypto/rand"
	"errors"
	"sync/atomic"

	"github.com/quic-go/quic-go"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/wire/quiclb"
)

// ConnectionIDs makes the QUIC connection IDs of one configuration.
type ConnectionIDs struct {
	quic.ConnectionIDGenerator
	server  quiclb.ServerID
	decoder *quiclb.Decoder // nil without a server ID
}

// NewIDGenerator returns IDs that the packet tier routes to this node. Without a
// server ID, they are marked as unroutable.
func NewIDGenerator(settings *config.HTTP3) (*ConnectionIDs, error) {
	if len(settings.ServerID) == 0 {
		return &ConnectionIDs{ConnectionIDGenerator: unroutableIDs{}}, nil
	}
	server, idErr := quiclb.NewServerID(settings.ServerID)
	layout := quiclb.Config{ID: settings.ConfigID, ServerIDLength: server.Len(), NonceLength: settings.NonceLength, Key: settings.Key}
	generator, generatorErr := quiclb.NewGenerator(layout, server)
	decoder, decoderErr := quiclb.NewDecoder(layout)
	return &ConnectionIDs{generator, server, decoder}, errors.Join(idErr, generatorErr, decoderErr)
}

func (c *ConnectionIDs) ofAnotherServer(id []byte) bool {
	if c.decoder == nil {
		return false
	}
	server, ok := c.decoder.Decode(id, new(quiclb.Scratch))
	return ok && server != c.server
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
	atomic.Pointer[ConnectionIDs]
}

func (r *swappableIDs) ConnectionIDLen() int { return r.Load().ConnectionIDLen() }

func (r *swappableIDs) GenerateConnectionID() (quic.ConnectionID, error) {
	return r.Load().GenerateConnectionID()
}
