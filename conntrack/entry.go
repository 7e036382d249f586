package conntrack

import (
	"sync/atomic"
	"unsafe"

	"example.com/fwd/internal/wire/flowstate"
	"example.com/fwd/internal/wire/packet"
)

// entry is a flow as the table stores it, in 56 bytes.
type entry struct {
	lockWord atomic.Uint32 // the deadline, inUse and locked
	backend  [3]byte
	notes    uint8
	ports    uint32
	protocol uint8 // the protocol, and ipv6Bit
	status   uint8 // a State and the flags below; 0 when the entry is free
	service  uint16
	client   sequence // in a free entry, next is the next free one
	src, dst packet.Addr
}

// entry4 is what an IPv4 entry has in place of src and dst. The reply key fits too, so
// that a NAT packet waits for one load from memory and not two.
type entry4 struct {
	addresses, replyAddresses uint64
	replyPorts                uint32
	backend                   sequence
}

func (r *entry) ipv4() *entry4 { return (*entry4)(unsafe.Pointer(&r.src)) }

// translation is what a NAT flow needs besides. IPv4 uses only its edits.
type translation struct {
	src, dst packet.Addr // of the backend's replies
	ports    uint32
	backend  sequence
	edits    flowstate.Edits
}

// ipv6Bit marks an IPv6 entry. Neither TCP's nor UDP's number has this bit.
const ipv6Bit = 0x80

// The bits of entry.status.
const (
	stateMask  = 0x0f
	translated = 0x10
	clientFIN  = 0x20
	backendFIN = 0x40
	marked     = 0x80
)

// The low bits of entry.lockWord. The deadline shares the lock's word so that a
// sweep can skip a flow with one load, and unlocking stores both at once.
const (
	locked = 1
	inUse  = 2
)

func (r *entry) isIPv6() bool { return r.protocol&ipv6Bit != 0 }

func portsOf(key *Key) uint32 { return uint32(key.SrcPort)<<16 | uint32(key.DstPort) }

// key4 is one direction's key of an IPv4 entry.
func (r *entry) key4(from Direction) packet.Tuple4 {
	if from == FromClient {
		return packet.Tuple4{Addresses: r.ipv4().addresses, Ports: r.ports, Proto: r.protocol}
	}
	return packet.Tuple4{Addresses: r.ipv4().replyAddresses, Ports: r.ipv4().replyPorts, Proto: r.protocol}
}

// key6 is one direction's key of an IPv6 entry, but for the protocol.
func (t *Table) key6(r *entry, ref uint32, from Direction) (src, dst *packet.Addr, ports uint32) {
	if from == FromClient {
		return &r.src, &r.dst, r.ports
	}
	nat := &t.translations.Items[ref]
	return &nat.src, &nat.dst, nat.ports
}

// hasKey needs no lock: it reads nothing that changes while the entry is in an index.
func (t *Table) hasKey(ref uint32, from Direction, key *Key) bool {
	r := &t.entries.Items[ref]
	if key.Src.Is4() {
		return r.protocol == key.Proto && r.key4(from) == key.To4()
	}
	src, dst, ports := t.key6(r, ref, from)
	return r.protocol == key.Proto|ipv6Bit && ports == portsOf(key) && *src == key.Src && *dst == key.Dst
}

func (r *entry) setKey(key *Key) {
	r.ports = portsOf(key)
	if key.Src.Is4() {
		r.protocol, r.ipv4().addresses = key.Proto, key.To4().Addresses
	} else {
		r.protocol, r.src, r.dst = key.Proto|ipv6Bit, key.Src, key.Dst
	}
}

func (f *Flow) setReplyKey(key *Key) {
	f.entry.status |= translated
	if nat := f.translation(); f.entry.isIPv6() {
		*nat = translation{src: key.Src, dst: key.Dst, ports: portsOf(key)}
	} else {
		n := f.entry.ipv4()
		n.replyAddresses, n.replyPorts, n.backend, nat.edits = key.To4().Addresses, portsOf(key), sequence{}, flowstate.Edits{}
	}
}

func (f *Flow) translation() *translation { return &f.table.translations.Items[f.ref] }

// backendSide is only for a translated flow.
func (f *Flow) backendSide() *sequence {
	if f.entry.isIPv6() {
		return &f.translation().backend
	}
	return &f.entry.ipv4().backend
}

// key stores the key of one direction. It fills key in place, because copying a tuple
// right after its small stores stalls the CPU.
func (f *Flow) key(from Direction, key *Key) {
	r := f.entry
	if !r.isIPv6() {
		key.SetFrom4(r.key4(from))
		return
	}
	src, dst, ports := f.table.key6(r, f.ref, from)
	key.Src, key.Dst, key.SrcPort, key.DstPort, key.Proto = *src, *dst, uint16(ports>>16), uint16(ports), r.protocol&^ipv6Bit
}
