// Package syncookie makes initial sequence numbers that remember a SYN, so that
// a handshake costs no memory until the client has proved its address.
//
// A cookie is the client's options in 8 bits, and then in 24 its own initial
// number plus a MAC of the tuple, those options and the time. A blind guess is
// right once in four million tries.
package syncookie

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"sync/atomic"
	"time"

	"example.com/fwd/internal/packet"
)

const (
	// A cookie is good in the period in which it was made, and in the next.
	period = 32 * time.Second

	macBits = 24
	macMask = 1<<macBits - 1
	// The options: an index into segmentSizes, SACK, and the window scale.
	sizeMask   = 7
	sackBit    = 8
	scaleShift = 4
	unscaled   = 15
)

var segmentSizes = [sizeMask + 1]uint16{536, 1200, 1300, 1360, 1400, 1440, 1460, 8940}

// Jar makes and checks cookies. It is safe for concurrent use.
type Jar struct {
	secret   [aes.BlockSize]byte
	block    cipher.Block
	goodTill atomic.Int64 // the first period in which no cookie made so far is good
}

// Saved is a jar on its way to another process with the same clock.
type Saved struct {
	Secret   [aes.BlockSize]byte
	GoodTill int64
}

// New returns a jar with a random secret.
func New() *Jar {
	var s Saved
	_, _ = rand.Read(s.Secret[:]) // it never fails
	return s.Jar()
}

// Jar returns a jar that accepts the saved one's cookies.
func (s Saved) Jar() *Jar {
	j := &Jar{secret: s.Secret}
	j.block, _ = aes.NewCipher(s.Secret[:]) // the size is right
	j.goodTill.Store(s.GoodTill)
	return j
}

// Save also vouches for the cookies of the next minute, in which this jar may still be in use.
func (j *Jar) Save(now time.Duration) Saved {
	return Saved{j.secret, int64(now/period) + 4}
}

// Scratch keeps a caller's blocks off the heap.
type Scratch [aes.BlockSize]byte

// mac is CBC-MAC, which is sound for messages of one fixed length.
func (j *Jar) mac(s *Scratch, t *packet.Tuple, options uint32, at int64) uint32 {
	*s = Scratch{}
	for _, words := range [...][2]uint64{
		{t.Src.Hi, t.Src.Lo}, {t.Dst.Hi, t.Dst.Lo}, {uint64(t.SrcPort)<<48 | uint64(t.DstPort)<<32 | uint64(options), uint64(at)},
	} {
		binary.LittleEndian.PutUint64(s[:], binary.LittleEndian.Uint64(s[:])^words[0])
		binary.LittleEndian.PutUint64(s[8:], binary.LittleEndian.Uint64(s[8:])^words[1])
		j.block.Encrypt(s[:], s[:])
	}
	return binary.LittleEndian.Uint32(s[:])
}

// Make returns the cookie for a SYN with this sequence number and these options.
func (j *Jar) Make(s *Scratch, t *packet.Tuple, isn uint32, o *packet.Options, now time.Duration) uint32 {
	at, options := int64(now/period), uint32(unscaled<<scaleShift)
	if j.goodTill.Load() < at+2 {
		j.goodTill.Store(at + 2)
	}
	if o.Scaled {
		options = uint32(o.Scale) << scaleShift
	}
	if o.SACK {
		options |= sackBit
	}
	for _, size := range segmentSizes[1:] {
		if size <= o.MSS {
			options++
		}
	}
	return options<<macBits | (j.mac(s, t, options, at)+isn)&macMask
}

// Check returns the client's initial sequence number, if a segment with these
// numbers answers a cookie. A window probe's is one less than an ACK's.
func (j *Jar) Check(s *Scratch, t *packet.Tuple, seq, ack uint32, now time.Duration) (isn uint32, ok bool) {
	cookie, current := ack-1, int64(now/period)
	if j.goodTill.Load() <= current {
		return 0, false
	}
	for at := current - 1; at <= current; at++ {
		if back := (seq - (cookie - j.mac(s, t, cookie>>macBits, at))) & macMask; back <= 1 {
			return seq - back, true
		}
	}
	return 0, false
}

// Options are those that a cookie remembers. The MSS is rounded down.
func Options(cookie uint32) packet.Options {
	bits := cookie >> macBits
	o := packet.Options{MSS: segmentSizes[bits&sizeMask], SACK: bits&sackBit != 0}
	if scale := uint8(bits >> scaleShift); scale != unscaled {
		o.Scaled, o.Scale = true, scale
	}
	return o
}
