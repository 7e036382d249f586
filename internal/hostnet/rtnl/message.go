package rtnl

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// errMalformed means that a message does not have the shape of its kind.
var errMalformed = errors.New("malformed netlink message")

// Message is a fixed header, such as struct rtmsg, and attributes. An attribute
// that is absent or has the wrong size reads as the zero value.
type Message struct {
	Header     []byte
	Attributes []netlink.Attribute
}

// Parse splits data after a header of the given size.
func Parse(data []byte, headerSize int) (Message, error) {
	if len(data) < headerSize {
		return Message{}, errMalformed
	}
	attributes, err := netlink.UnmarshalAttributes(data[headerSize:])
	if err != nil {
		return Message{}, errMalformed
	}
	return Message{data[:headerSize], attributes}, nil
}

func (m Message) request(kind uint16, flags netlink.HeaderFlags) (netlink.Message, error) {
	attributes, err := netlink.MarshalAttributes(m.Attributes)
	return netlink.Message{
		Header: netlink.Header{Type: netlink.HeaderType(kind), Flags: netlink.Request | flags},
		Data:   slices.Concat(m.Header, attributes),
	}, err
}

// IndexedHeader returns a header that starts with addr's family and has an
// ifindex as its second word, as struct ifaddrmsg and struct ndmsg do.
func IndexedHeader(size int, addr netip.Addr, ifindex int) []byte {
	header := make([]byte, size)
	header[0] = unix.AF_INET6
	if addr.Is4() {
		header[0] = unix.AF_INET
	}
	binary.NativeEndian.PutUint32(header[4:], uint32(ifindex))
	return header
}

// IsIP reports whether the header starts with the family of IPv4 or IPv6.
func (m Message) IsIP() bool { return m.Header[0] == unix.AF_INET || m.Header[0] == unix.AF_INET6 }

// HeaderUint32 returns the 32 bits at an offset in the header.
func (m Message) HeaderUint32(offset int) uint32 {
	return binary.NativeEndian.Uint32(m.Header[offset:])
}

// Ifindex returns the interface of a link, address, neighbour or rtnexthop.
func (m Message) Ifindex() int { return int(m.HeaderUint32(4)) }

// Add appends an attribute.
func (m *Message) Add(kind uint16, data []byte) {
	m.Attributes = append(m.Attributes, netlink.Attribute{Type: kind, Data: data})
}

// AddUint32 appends an attribute of one or more 32-bit words.
func (m *Message) AddUint32(kind uint16, words ...uint32) {
	data, _ := binary.Append(nil, binary.NativeEndian, words) // fails only for a type without a fixed size
	m.Add(kind, data)
}

// Has reports whether an attribute is present.
func (m Message) Has(kind uint16) bool { return m.Bytes(kind) != nil }

// Bytes returns an attribute's value.
func (m Message) Bytes(kind uint16) []byte {
	for _, a := range m.Attributes {
		if a.Type&^(netlink.Nested|netlink.NetByteOrder) == kind {
			return a.Data
		}
	}
	return nil
}

// Uint8 returns an attribute of one byte.
func (m Message) Uint8(kind uint16) uint8 { return m.sized(kind, 1)[0] }

// Uint16 returns an attribute of two bytes.
func (m Message) Uint16(kind uint16) uint16 { return binary.NativeEndian.Uint16(m.sized(kind, 2)) }

// Uint32 returns an attribute of four bytes.
func (m Message) Uint32(kind uint16) uint32 { return binary.NativeEndian.Uint32(m.sized(kind, 4)) }

var zeros [4]byte

// sized returns an attribute's value if it has this size, or else zeros.
func (m Message) sized(kind uint16, size int) []byte {
	if b := m.Bytes(kind); len(b) == size {
		return b
	}
	return zeros[:size]
}

// Nested returns the attributes inside an attribute.
func (m Message) Nested(kind uint16) Message {
	data := m.Bytes(kind)
	if len(data) == 0 {
		return Message{}
	}
	nested, _ := Parse(data, 0)
	return nested
}

// Text returns an attribute that is a C string.
func (m Message) Text(kind uint16) string { return unix.ByteSliceToString(m.Bytes(kind)) }

// Addr returns an attribute that is an IP address.
func (m Message) Addr(kind uint16) netip.Addr {
	addr, _ := netip.AddrFromSlice(m.Bytes(kind))
	return addr
}

// MAC returns an attribute that is an Ethernet address.
func (m Message) MAC(kind uint16) (mac [6]byte, ok bool) {
	if b := m.Bytes(kind); len(b) == len(mac) {
		return [6]byte(b), true
	}
	return mac, false
}
