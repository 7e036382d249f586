package conntrack

import (
	"sync/atomic"
	"unsafe"

	"example.com/fwd/internal/wire/flowstate"
	"example.com/fwd/internal/wire/packet"
)

// record is what every flow needs: 56 bytes.
type record struct {
	word     atomic.Uint32 // the deadline, inUse and locked
	backend  [3]byte
	notes    uint8
	ports    uint32
	kind     uint8 // the protocol, and isWide
	status   uint8 // a State and the flags below; 0 when the record is free
	service  uint16
	client   sequence // in a free record, next is the next free one
	src, dst packet.Addr
}

// narrow is what an IPv4 record has in place of src and dst. Its reply key fits
// too, so that a translated packet waits for one piece of memory and not two.
type narrow struct {
	addresses, replyAddresses uint64
	replyPorts                uint32
	backend                   sequence
}

func (r *record) narrow() *narrow { return (*narrow)(unsafe.Pointer(&r.src)) }

// translation is what a NAT flow needs besides. IPv4 uses only its edits.
type translation struct {
	src, dst packet.Addr // of the backend's replies
	ports    uint32
	backend  sequence
	edits    flowstate.Edits
}

// isWide marks an IPv6 record. Neither TCP's nor UDP's number has this bit.
const isWide = 0x80

// The bits of record.status.
const (
	stateMask  = 0x0f
	translated = 0x10
	clientFIN  = 0x20
	backendFIN = 0x40
	marked     = 0x80
)

// The low bits of record.word. The deadline shares the lock's word so that a
// sweep can skip a flow with one load, and unlocking stores both at once.
const (
	locked = 1
	inUse  = 2
)

func (r *record) wide() bool { return r.kind&isWide != 0 }

func portsOf(key *Key) uint32 { return uint32(key.SrcPort)<<16 | uint32(key.DstPort) }

// narrowKey is one direction's key of an IPv4 record.
func (r *record) narrowKey(from Direction) packet.Tuple4 {
	if from == FromClient {
		return packet.Tuple4{Addresses: r.narrow().addresses, Ports: r.ports, Proto: r.kind}
	}
	return packet.Tuple4{Addresses: r.narrow().replyAddresses, Ports: r.narrow().replyPorts, Proto: r.kind}
}

// hasKey reads nothing that changes while the record is in an index.
func (t *Table) hasKey(ref uint32, from Direction, key *Key) bool {
	switch r := &t.records.Items[ref]; {
	case key.Src.Is4():
		return r.kind == key.Proto && r.narrowKey(from) == key.Narrow()
	case r.kind != key.Proto|isWide:
		return false
	case from == FromClient:
		return r.ports == portsOf(key) && r.src == key.Src && r.dst == key.Dst
	}
	nat := &t.translations.Items[ref]
	return nat.ports == portsOf(key) && nat.src == key.Src && nat.dst == key.Dst
}

func (r *record) setKey(key *Key) {
	r.ports = portsOf(key)
	if key.Src.Is4() {
		r.kind, r.narrow().addresses = key.Proto, key.Narrow().Addresses
	} else {
		r.kind, r.src, r.dst = key.Proto|isWide, key.Src, key.Dst
	}
}

func (f *Flow) setReplyKey(key *Key) {
	f.record.status |= translated
	if nat := f.translation(); f.record.wide() {
		*nat = translation{src: key.Src, dst: key.Dst, ports: portsOf(key)}
	} else {
		n := f.record.narrow()
		n.replyAddresses, n.replyPorts, n.backend, nat.edits = key.Narrow().Addresses, portsOf(key), sequence{}, flowstate.Edits{}
	}
}

func (f *Flow) translation() *translation { return &f.table.translations.Items[f.ref] }

// backendSide is only for a translated flow.
func (f *Flow) backendSide() *sequence {
	if f.record.wide() {
		return &f.translation().backend
	}
	return &f.record.narrow().backend
}

// key stores the key of one direction. It is filled in place: a copy of it
// would wait for each narrow store.
func (f *Flow) key(from Direction, key *Key) {
	r := f.record
	if !r.wide() {
		key.Widen(r.narrowKey(from))
		return
	}
	src, dst, ports := &r.src, &r.dst, r.ports
	if from == FromBackend {
		nat := f.translation()
		src, dst, ports = &nat.src, &nat.dst, nat.ports
	}
	key.Src, key.Dst, key.SrcPort, key.DstPort, key.Proto = *src, *dst, uint16(ports>>16), uint16(ports), r.kind&^isWide
}
