// Package syncookie makes SYN cookies: initial sequence numbers that encode a SYN, so that a
// handshake costs no memory until the client has proved its address.
//
// A cookie's top 8 bits are the client's options. The other 24 are a MAC of the tuple, those
// options, the client's initial sequence number and the time. A blind guess is right once in four
// million tries. The MAC is SipHash, which the XDP program can compute too (cookie.h in package steer).
package syncookie

import (
	"cmp"
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"sync/atomic"
	"time"

	"github.com/dchest/siphash"

	"example.com/fwd/internal/wire/packet"
)

const (
	// A cookie is valid in the period in which it was made, and in the next.
	period = 32 * time.Second

	macBits = 24
	macMask = 1<<macBits - 1
	// The options: an index into segmentSizes, SACK, and the window scale.
	sizeMask   = 7
	sackBit    = 8
	scaleShift = 4
	unscaled   = 15

	defaultMSS = 536 // for a client that sends no MSS option (RFC 9293, section 3.7.1)
)

var segmentSizes = [sizeMask + 1]uint16{216, 536, 1200, 1360, 1400, 1440, 1460, 8940}

// Signer makes and checks cookies. It is safe for concurrent use.
type Signer struct {
	secret       [aes.BlockSize]byte
	v0Cipher     cipher.Block
	validUntil   atomic.Int64 // the first period in which every cookie made so far has expired
	v0ValidUntil int64        // the same for a predecessor's version 0 cookies
}

// Saved is a Signer's state, for a successor that has the same clock. It is part of the handover
// manifest.
type Saved struct {
	Secret     [aes.BlockSize]byte
	ValidUntil int64 `json:"GoodTill"`
	// Version is that of the cookie format. Version 0 had another MAC.
	Version int
}

const version = 2

// New returns a signer with a random secret.
func New() *Signer {
	saved := Saved{Version: version}
	_, _ = rand.Read(saved.Secret[:]) // it never fails
	return saved.Signer()
}

// Signer returns a signer that accepts the saved one's cookies.
func (saved Saved) Signer() *Signer {
	s := &Signer{secret: saved.Secret}
	s.v0Cipher, _ = aes.NewCipher(saved.Secret[:]) // the size is right
	s.validUntil.Store(saved.ValidUntil)
	if saved.Version == 0 {
		s.v0ValidUntil = saved.ValidUntil
	}
	return s
}

// Save returns the signer's state. It also covers the cookies of the next minute, because this
// signer stays in use until the handover ends.
func (s *Signer) Save(now time.Duration) Saved {
	return Saved{s.secret, int64(now/period) + 4, version}
}

// Key is the key of the MAC.
func (s *Signer) Key() [2]uint64 { return [2]uint64{le.Uint64(s.secret[:]), le.Uint64(s.secret[8:])} }

var le, be = binary.LittleEndian, binary.BigEndian

func (s *Signer) mac(t *packet.Tuple, options, isn uint32, at int64) uint32 {
	var space [48]byte
	text := space[:0]
	if t.Src.Is4() {
		text = be.AppendUint64(text, t.To4().Addresses)
	} else {
		text = be.AppendUint64(be.AppendUint64(be.AppendUint64(be.AppendUint64(text, t.Src.Hi), t.Src.Lo), t.Dst.Hi), t.Dst.Lo)
	}
	text = le.AppendUint32(be.AppendUint16(be.AppendUint16(text, t.SrcPort), t.DstPort), options)
	key := s.Key()
	return uint32(siphash.Hash(key[0], key[1], le.AppendUint64(text, uint64(isn)|uint64(at)<<32))) & macMask
}

// Scratch is a caller's working memory, which keeps the cipher's block from being allocated.
type Scratch [aes.BlockSize]byte

// v0MAC is CBC-MAC. The client's initial sequence number was added to it.
func (s *Signer) v0MAC(state *Scratch, t *packet.Tuple, options uint32, at int64) uint32 {
	clear(state[:])
	last := [2]uint64{uint64(t.SrcPort)<<48 | uint64(t.DstPort)<<32 | uint64(options), uint64(uint32(at))}
	for _, block := range [...][2]uint64{{t.Src.Hi, t.Src.Lo}, {t.Dst.Hi, t.Dst.Lo}, last} {
		le.PutUint64(state[:], le.Uint64(state[:])^block[0])
		le.PutUint64(state[8:], le.Uint64(state[8:])^block[1])
		s.v0Cipher.Encrypt(state[:], state[:])
	}
	return le.Uint32(state[:]) & macMask
}

// Make returns the cookie for a SYN with this sequence number and these options.
func (s *Signer) Make(t *packet.Tuple, isn uint32, o *packet.Options, now time.Duration) uint32 {
	at, options := int64(now/period), uint32(unscaled<<scaleShift)
	if s.validUntil.Load() < at+2 {
		s.validUntil.Store(at + 2)
	}
	if o.HasWindowScale {
		options = uint32(o.WindowScale) << scaleShift
	}
	if o.SACK {
		options |= sackBit
	}
	for _, size := range segmentSizes[1:] {
		if size <= cmp.Or(o.MSS, defaultMSS) {
			options++
		}
	}
	return options<<macBits | s.mac(t, options, isn, at)
}

// Check reports whether a segment with these numbers acknowledges a valid cookie, and returns the
// client's initial sequence number. It also accepts a window probe, whose seq is one less than an
// ACK's.
func (s *Signer) Check(scratch *Scratch, t *packet.Tuple, seq, ack uint32, now time.Duration) (isn uint32, ok bool) {
	cookie, current := ack-1, int64(now/period)
	if s.validUntil.Load() <= current {
		return 0, false
	}
	for at := current; at >= current-1; at-- {
		for _, isn := range [...]uint32{seq - 1, seq} {
			if s.mac(t, cookie>>macBits, isn, at) == cookie&macMask ||
				current < s.v0ValidUntil && (s.v0MAC(scratch, t, cookie>>macBits, at)+isn-cookie)&macMask == 0 {
				return isn, true
			}
		}
	}
	return 0, false
}

// Options decodes the options in a cookie. The MSS has been rounded down.
func Options(cookie uint32) packet.Options {
	bits := cookie >> macBits
	o := packet.Options{MSS: segmentSizes[bits&sizeMask], SACK: bits&sackBit != 0}
	if scale := uint8(bits >> scaleShift); scale != unscaled {
		o.HasWindowScale, o.WindowScale = true, scale
	}
	return o
}
