// Package quiclb writes server IDs into QUIC connection IDs and reads them
// back, as draft-ietf-quic-load-balancers-21 specifies. Start reading at quiclb.go.
package quiclb

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/hex"
	"fmt"
)

// The draft's bounds. Lengths are in bytes.
const (
	MaxConfigID       = 6 // 7 marks a connection ID as unroutable
	MinNonceLength    = 4
	MaxBlockLength    = 19 // server ID and nonce together
	MaxServerIDLength = MaxBlockLength - MinNonceLength
	KeyLength         = 16

	configShift = 5 // the first octet's low bits hold the length
)

// Config is one way to lay out connection IDs. Balancers and servers share it.
type Config struct {
	ID             uint8
	ServerIDLength int
	NonceLength    int
	Key            []byte // if empty, server IDs are not encrypted
}

// ServerID names a server. The zero value matches no server.
type ServerID struct {
	octets [MaxServerIDLength]byte
	length uint8
}

// NewServerID copies a server ID.
func NewServerID(octets []byte) (id ServerID, err error) {
	if len(octets) == 0 || len(octets) > MaxServerIDLength {
		return id, fmt.Errorf("a server ID has 1 to %d bytes, not %d", MaxServerIDLength, len(octets))
	}
	id.length = uint8(copy(id.octets[:], octets))
	return id, nil
}

// Len is the number of bytes.
func (id ServerID) Len() int { return int(id.length) }

// Bytes is what NewServerID was given.
func (id ServerID) Bytes() []byte { return id.octets[:id.length] }

func (id ServerID) String() string { return hex.EncodeToString(id.octets[:id.length]) }

// codec is a valid Config, ready for use.
type codec struct {
	serverIDLength, blockLength int
	cipher                      cipher.Block // nil without a key
}

func newCodec(c Config) (ready codec, err error) {
	ready = codec{serverIDLength: c.ServerIDLength, blockLength: c.ServerIDLength + c.NonceLength}
	switch {
	case c.ID > MaxConfigID:
		err = fmt.Errorf("config ID %d is above %d", c.ID, MaxConfigID)
	case c.ServerIDLength < 1 || c.ServerIDLength > MaxServerIDLength:
		err = fmt.Errorf("a server ID has 1 to %d bytes, not %d", MaxServerIDLength, c.ServerIDLength)
	case c.NonceLength < MinNonceLength || c.NonceLength > MaxBlockLength-c.ServerIDLength:
		err = fmt.Errorf("with this server ID a nonce has %d to %d bytes, not %d", MinNonceLength, MaxBlockLength-c.ServerIDLength, c.NonceLength)
	case len(c.Key) == KeyLength:
		ready.cipher, err = aes.NewCipher(c.Key)
	case len(c.Key) != 0:
		err = fmt.Errorf("a key has %d bytes, not %d", KeyLength, len(c.Key))
	}
	return ready, err
}

// Decoder reads connection IDs of several configs. It is safe for concurrent use.
type Decoder struct {
	codecs [1 << (8 - configShift)]codec
}

// NewDecoder takes configs with different IDs.
func NewDecoder(configs ...Config) (*Decoder, error) {
	d := new(Decoder)
	for _, c := range configs {
		ready, err := newCodec(c)
		if err != nil {
			return nil, err
		}
		if d.codecs[c.ID].blockLength != 0 {
			return nil, fmt.Errorf("config ID %d is given twice", c.ID)
		}
		d.codecs[c.ID] = ready
	}
	return d, nil
}

// Decode returns the server ID in a connection ID, which other bytes may
// follow. It fails if the config is unknown or the ID too short. Nothing is
// authenticated: random bytes give a random server ID.
func (d *Decoder) Decode(cid []byte, s *Scratch) (id ServerID, ok bool) {
	if len(cid) == 0 {
		return id, false
	}
	c := &d.codecs[cid[0]>>configShift]
	if c.blockLength == 0 || len(cid) <= c.blockLength {
		return id, false
	}
	id.length = uint8(copy(id.octets[:], c.decryptServerID(cid[1:1+c.blockLength], s)))
	return id, true
}
