package packet

// The UDP header (RFC 768).
const (
	udpLength   = 4
	udpChecksum = 6
	udpSize     = 8
)

// nonZero is how a computed checksum is sent: zero as 0xffff, because it means "no checksum".
func nonZero(check uint16) uint16 {
	if check == 0 {
		return 0xffff
	}
	return check
}

func putUDPChecksum(header []byte, check uint16) { be.PutUint16(header[udpChecksum:], nonZero(check)) }
