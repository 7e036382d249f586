package frames

import (
	"slices"

	"golang.org/x/sys/unix"
)

func fixedHeaderSize(ip []byte) int {
	if is4(ip) {
		return int(ip[0]&0xf) * 4
	}
	return 40
}

// Fragment returns the fragment that carries bytes from:to of a packet's payload.
func Fragment(ip []byte, id uint32, from, to int) []byte {
	size, more := fixedHeaderSize(ip), 0
	header, data := slices.Clone(ip[:size]), ip[size:]
	if to < len(data) {
		more = 1
	}
	if is4(ip) {
		be.PutUint16(header[4:], uint16(id))
		be.PutUint16(header[6:], uint16(more<<13|from/8))
	} else {
		header[6] = unix.IPPROTO_FRAGMENT
		header = be.AppendUint32(be.AppendUint16(append(header, ip[6], 0), uint16(from|more)), id)
	}
	return FixChecksums(withLength(append(header, data[from:to]...)))
}

// Fragments splits a packet's payload into fragments of this size, a multiple of 8.
func Fragments(ip []byte, id uint32, size int) (parts [][]byte) {
	total := len(ip) - fixedHeaderSize(ip)
	for from := 0; from < total; from += size {
		parts = append(parts, Fragment(ip, id, from, min(from+size, total)))
	}
	return parts
}

// Reassemble puts fragments together, with an IPv4 ID of 0 and DF clear. It returns
// nil unless they are all parts of one datagram, in order.
func Reassemble(parts [][]byte) []byte {
	var id []byte
	size := fixedHeaderSize(parts[0])
	ip := slices.Clone(parts[0][:size])
	for i, part := range parts {
		field := int(be.Uint16(part[6:]))
		ownID, offset, more, data := part[4:6], field&0x1fff*8, field&0x2000 != 0, part[size:]
		if !is4(part) {
			field = int(be.Uint16(part[42:]))
			ownID, offset, more, data = part[44:48], field&^7, field&1 != 0, part[48:]
		}
		if i > 0 && !slices.Equal(id, ownID) || offset != len(ip)-size || more != (i < len(parts)-1) {
			return nil
		}
		id, ip = ownID, append(ip, data...)
	}
	if is4(ip) {
		clear(ip[4:8])
	} else {
		ip[6] = parts[0][40]
	}
	return fixHeaderChecksum(withLength(ip))
}
