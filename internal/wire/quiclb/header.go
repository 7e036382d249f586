package quiclb

import "encoding/binary"

// The version-independent header (RFC 8999, section 5).
const (
	longForm       = 0x80
	versionOffset  = 1
	idLengthOffset = 5
	idOffset       = 6
)

// The versions whose long packet types are known (RFC 9000 and RFC 9369).
const (
	version1, handshake1 = 1, 2
	version2, handshake2 = 0x6b3343cf, 3
)

// DestinationID returns a datagram's destination connection ID, or nil. A short
// header does not say where the ID ends, so the result then includes the rest of the datagram.
//
// mayOpen is set if the packet may open a connection. Its ID may then have been
// chosen by the client rather than by a server.
func DestinationID(datagram []byte) (cid []byte, mayOpen bool) {
	switch {
	case len(datagram) == 0:
		return nil, false
	case datagram[0]&longForm == 0:
		return datagram[1:], false
	case len(datagram) < idOffset || len(datagram) < idOffset+int(datagram[idLengthOffset]):
		return nil, true
	}
	version, kind := binary.BigEndian.Uint32(datagram[versionOffset:]), datagram[0]>>4&3
	handshake := version == version1 && kind == handshake1 || version == version2 && kind == handshake2
	return datagram[idOffset:][:datagram[idLengthOffset]], !handshake
}
