package checksum_test

import (
	"encoding/binary"
	"fmt"

	"example.com/fwd/checksum"
)

// header is that of an IPv4 packet from 192.168.0.1 to 192.168.0.199, with no checksum yet.
func header() []byte {
	return []byte{0x45, 0, 0, 0x73, 0, 0, 0x40, 0, 64, 17, 0, 0, 192, 168, 0, 1, 192, 168, 0, 199}
}

func ExampleOf() {
	ip := header()
	binary.BigEndian.PutUint16(ip[10:], checksum.Of(ip))
	fmt.Printf("%x, valid: %t\n", ip[10:12], checksum.Of(ip) == 0)
	// Output: b861, valid: true
}

// A NAT mends the checksum without reading the rest of the packet.
func ExampleUpdate() {
	ip := header()
	check := checksum.Of(ip)

	from, to := binary.BigEndian.Uint32(ip[16:]), uint32(10<<24|11) // 10.0.0.11
	binary.BigEndian.PutUint32(ip[16:], to)
	check = checksum.Update(check, checksum.Sum(0).Replace(uint64(from), uint64(to)))
	fmt.Printf("updated %04x, computed anew %04x\n", check, checksum.Of(ip))
	// Output: updated 6fc6, computed anew 6fc6
}

// UDP's checksum covers a pseudo-header that is not in the packet.
func ExampleSum() {
	const protocol = 17
	addresses := header()[12:]
	udp := []byte{0x9c, 0x40, 0, 53, 0, 10, 0, 0, 'h', 'i'}
	sum := checksum.Sum(0).AddBytes(addresses).Add(protocol).Add(uint64(len(udp))).AddBytes(udp)
	fmt.Printf("%04x\n", ^sum.Fold())
	// Output: 78e2
}
