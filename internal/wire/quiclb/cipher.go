package quiclb

import "crypto/aes"

// Scratch is one goroutine's working memory. The cipher's buffers would
// otherwise be allocated on every call.
type Scratch struct {
	// The halves of the four-pass Feistel network, each padded to an AES block.
	left, right [aes.BlockSize]byte
	mask        [aes.BlockSize]byte
	block       [MaxBlockLength]byte
}

// encrypt works in place on a server ID and its nonce.
func (c *codec) encrypt(block []byte, s *Scratch) {
	switch {
	case c.cipher == nil:
	case len(block) == aes.BlockSize:
		c.cipher.Encrypt(block, block)
	default:
		s.split(block)
		for pass := byte(1); pass <= 4; pass++ {
			c.pass(pass, s)
		}
		s.join(block)
	}
}

// decryptServerID returns the server ID in block, which it does not modify.
func (c *codec) decryptServerID(block []byte, s *Scratch) []byte {
	if c.cipher == nil {
		return block[:c.serverIDLength]
	}
	plain := s.block[:len(block)]
	if len(block) == aes.BlockSize {
		copy(plain, block)
		c.cipher.Decrypt(plain, plain)
		return plain[:c.serverIDLength]
	}
	s.split(block)
	c.pass(4, s)
	c.pass(3, s)
	c.pass(2, s)
	if c.serverIDLength <= len(block)/2 {
		return s.left[:c.serverIDLength] // the last pass would decrypt only the nonce
	}
	c.pass(1, s)
	s.join(plain)
	return plain[:c.serverIDLength]
}

// pass runs one Feistel round, which is its own inverse. Odd rounds change the right half.
func (c *codec) pass(number byte, s *Scratch) {
	from, to := &s.left, &s.right
	if number%2 == 0 {
		from, to = to, from
	}
	from[aes.BlockSize-2], from[aes.BlockSize-1] = byte(c.blockLength), number
	c.cipher.Encrypt(s.mask[:], from[:])
	for i := range (c.blockLength + 1) / 2 {
		to[i] ^= s.mask[i]
	}
	s.trim(c.blockLength)
}

func (s *Scratch) split(block []byte) {
	s.left, s.right = [aes.BlockSize]byte{}, [aes.BlockSize]byte{}
	copy(s.left[:], block[:(len(block)+1)/2])
	copy(s.right[:], block[len(block)/2:])
	s.trim(len(block))
}

// trim handles a block of odd length, whose middle byte is split: each half keeps four bits.
func (s *Scratch) trim(length int) {
	if length%2 == 1 {
		s.left[length/2] &= 0xf0
		s.right[0] &= 0x0f
	}
}

func (s *Scratch) join(block []byte) {
	middle := len(block) / 2
	copy(block, s.left[:middle])
	copy(block[middle:], s.right[:])
	block[middle] |= s.left[middle] // zero if the length is even
}
