package quiclb

import (
	"crypto/rand"
	"errors"
	"fmt"
	"math"
	"sync"

	"github.com/quic-go/quic-go"
)

var errExhausted = errors.New("every nonce of this QUIC-LB config has been used; rotate to a new key, with a longer nonce")

// Generator issues one server's connection IDs. It is a
// quic.ConnectionIDGenerator, and safe for concurrent use.
type Generator struct {
	codec    codec
	configID uint8
	server   ServerID

	mu         sync.Mutex // guards the fields below
	nonce      []byte
	noncesLeft uint64
	scratch    Scratch
}

// NewGenerator needs a server ID of the config's length.
func NewGenerator(c Config, server ServerID) (*Generator, error) {
	ready, err := newCodec(c)
	if err != nil {
		return nil, err
	}
	if server.Len() != c.ServerIDLength {
		return nil, fmt.Errorf("server ID %q does not have the config's %d bytes", server, c.ServerIDLength)
	}
	g := &Generator{codec: ready, configID: c.ID, server: server, nonce: make([]byte, c.NonceLength), noncesLeft: math.MaxUint64}
	if c.NonceLength < 8 {
		g.noncesLeft = 1 << (8 * c.NonceLength)
	}
	rand.Read(g.nonce)
	return g, nil
}

// ConnectionIDLen is the length of every ID.
func (g *Generator) ConnectionIDLen() int { return 1 + g.codec.blockLength }

// GenerateConnectionID returns a new ID. With a key, nonces count up from a random
// start, so that none repeats. Without one they are visible, and must be random.
func (g *Generator) GenerateConnectionID() (quic.ConnectionID, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	switch {
	case g.codec.cipher == nil:
		rand.Read(g.nonce)
	case g.noncesLeft == 0:
		return quic.ConnectionID{}, errExhausted
	default:
		g.noncesLeft--
		increment(g.nonce)
	}
	return quic.ConnectionIDFromBytes(g.encode(g.nonce)), nil
}

func (g *Generator) encode(nonce []byte) []byte {
	cid := make([]byte, g.ConnectionIDLen())
	cid[0] = g.configID<<configShift | byte(g.codec.blockLength)
	copy(cid[1:], g.server.octets[:g.server.length])
	copy(cid[1+g.server.length:], nonce)
	g.codec.encrypt(cid[1:], &g.scratch)
	return cid
}

func increment(number []byte) {
	for i := len(number) - 1; i >= 0; i-- {
		number[i]++
		if number[i] != 0 {
			return
		}
	}
}
