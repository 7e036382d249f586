package packet

// The UDP header (RFC 768).
const (
	udpLength   = 4
	udpChecksum = 6
	udpSize     = 8
)

// putUDPChecksum stores a computed checksum. Zero is sent as 0xffff, because it means "no
// checksum".
func putUDPChecksum(header []byte, check uint16) {
	if check == 0 {
		check = 0xffff
	}
	be.PutUint16(header[udpChecksum:], check)
}
