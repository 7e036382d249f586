package packet

// The PROXY protocol's version 2 header.
const (
	proxySignature = "\r\n\r\n\x00\r\nQUIT\n\x21" // with version 2 and the PROXY command
	proxyFixedSize = 16
	proxySize4     = proxyFixedSize + 2*4 + 4

	// MaxProxyHeaderSize is the size of the header for IPv6.
	MaxProxyHeaderSize = proxyFixedSize + 2*16 + 4
)

// ProxyHeaderSize is the size of the tuple's PROXY header.
func ProxyHeaderSize(t *Tuple) int {
	if t.Src.Is4() {
		return proxySize4
	}
	return MaxProxyHeaderSize
}

// ProxyHeader writes the PROXY header for a client's tuple into space, and returns it.
func ProxyHeader(t *Tuple, space *[MaxProxyHeaderSize]byte) []byte {
	const inet, inet6, stream, datagram = 0x10, 0x20, 1, 2
	header := space[:ProxyHeaderSize(t)]
	kind := &header[copy(header, proxySignature)]
	be.PutUint16(header[proxyFixedSize-2:], uint16(len(header)-proxyFixedSize))
	if t.Src.Is4() {
		*kind = inet
		t.Src.put4(header[proxyFixedSize:])
		t.Dst.put4(header[proxyFixedSize+4:])
	} else {
		*kind = inet6
		t.Src.Put16(header[proxyFixedSize:])
		t.Dst.Put16(header[proxyFixedSize+16:])
	}
	if t.Proto == TCP {
		*kind |= stream
	} else {
		*kind |= datagram
	}
	be.PutUint32(header[len(header)-4:], t.ports())
	return header
}
