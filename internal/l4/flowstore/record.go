package flowstore

import (
	"encoding/binary"
	"hash/crc32"
	"math"
	"time"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/wire/flowstate"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/flowrecord"
)

// RecordSize is the size of an encoded flow. Numbers are big-endian:
//
//	  0 client address       16 service address
//	 32 backend address      48 destination of the backend's replies
//	 64 the four ports, in that order
//	 72 protocol  73 state  74 flags
//	 76 listener ID          80 backend ID          84 milliseconds to live
//	 88 the client's next and acknowledged sequence numbers, then the backend's
//	104 the end of the PROXY header
//	108 the SYN proxy's sequence offset, then its flags, window scales and timestamp offset
//	124 CRC-32C of the rest
//
// A record of zeros is an empty slot. Bytes that are not listed are zero.
const RecordSize = 128

const crcOffset = RecordSize - 4

// The bits of byte 74.
const (
	flagTranslated = 1 << iota
	flagClientFIN
	flagBackendFIN
	flagProxyHeaderPending
	flagReplica
	flagForeignSNAT
)

var (
	be         = binary.BigEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

type encoded = [RecordSize]byte

func putCRC(b *encoded) { be.PutUint32(b[crcOffset:], crc32.Checksum(b[:crcOffset], castagnoli)) }
func validCRC(b *encoded) bool {
	return be.Uint32(b[crcOffset:]) == crc32.Checksum(b[:crcOffset], castagnoli)
}

func flagIf(bit uint8, set bool) uint8 {
	if set {
		return bit
	}
	return 0
}

// Append encodes flows at the end of data.
func Append(data []byte, records []flowrecord.Record) []byte {
	for i := range records {
		data = append(data, make([]byte, RecordSize)...)
		if r := &records[i]; r.State != 0 {
			encode((*encoded)(data[len(data)-RecordSize:]), r)
		}
	}
	return data
}

func encode(b *encoded, r *flowrecord.Record) {
	r.Key.Src.Put16(b[0:])
	r.Key.Dst.Put16(b[16:])
	r.BackendAddr.Put16(b[32:])
	r.Reply.Dst.Put16(b[48:])
	be.PutUint64(b[64:], uint64(r.Key.SrcPort)<<48|uint64(r.Key.DstPort)<<32|uint64(r.Reply.SrcPort)<<16|uint64(r.Reply.DstPort))
	client, backend := &r.Sides[conntrack.FromClient], &r.Sides[conntrack.FromBackend]
	b[72], b[73] = r.Key.Proto, uint8(r.State)
	b[74] = flagIf(flagTranslated, r.Translated) | flagIf(flagClientFIN, client.FIN) | flagIf(flagBackendFIN, backend.FIN) | flagIf(flagProxyHeaderPending, r.Edits.ProxyHeaderPending)
	b[74] |= flagIf(flagReplica, r.Replica) | flagIf(flagForeignSNAT, r.ForeignSNAT)
	be.PutUint16(b[76:], r.Service)
	be.PutUint32(b[80:], r.Backend)
	be.PutUint32(b[84:], uint32(min(r.Remaining.Milliseconds(), math.MaxUint32)))
	be.PutUint64(b[88:], uint64(client.Next)<<32|uint64(client.Ack))
	be.PutUint64(b[96:], uint64(backend.Next)<<32|uint64(backend.Ack))
	be.PutUint32(b[104:], r.Edits.ProxyHeaderEnd)
	be.PutUint32(b[108:], r.Edits.SeqOffset)
	b[112], b[113], b[114] = r.Edits.Flags, r.Edits.WindowScales, r.Edits.TSOffset
	putCRC(b)
}

// Decode appends the flows in data to records, and counts those that are damaged.
func Decode(records []flowrecord.Record, data []byte) (_ []flowrecord.Record, damaged int) {
	for ; len(data) >= RecordSize; data = data[RecordSize:] {
		b := (*encoded)(data)
		if *b == (encoded{}) {
			continue
		}
		records = append(records, flowrecord.Record{})
		r := &records[len(records)-1]
		decode(r, b)
		if !validCRC(b) || !isConsistent(r) {
			records, damaged = records[:len(records)-1], damaged+1
		}
	}
	return records, damaged
}

func decode(r *flowrecord.Record, b *encoded) {
	flags := b[74]
	r.Key = packet.Tuple{Src: packet.Addr16(b[0:]), Dst: packet.Addr16(b[16:]), SrcPort: be.Uint16(b[64:]), DstPort: be.Uint16(b[66:]), Proto: b[72]}
	r.BackendAddr, r.State, r.Translated = packet.Addr16(b[32:]), conntrack.State(b[73]), flags&flagTranslated != 0
	r.Replica, r.ForeignSNAT = flags&flagReplica != 0, flags&flagForeignSNAT != 0
	if r.Translated {
		r.Reply = packet.Tuple{Src: r.BackendAddr, Dst: packet.Addr16(b[48:]), SrcPort: be.Uint16(b[68:]), DstPort: be.Uint16(b[70:]), Proto: b[72]}
	}
	r.Service, r.Backend, r.Remaining = be.Uint16(b[76:]), be.Uint32(b[80:]), time.Duration(be.Uint32(b[84:]))*time.Millisecond
	r.Sides[conntrack.FromClient] = flowstate.Side{Next: be.Uint32(b[88:]), Ack: be.Uint32(b[92:]), FIN: flags&flagClientFIN != 0}
	r.Sides[conntrack.FromBackend] = flowstate.Side{Next: be.Uint32(b[96:]), Ack: be.Uint32(b[100:]), FIN: flags&flagBackendFIN != 0}
	r.Edits = flowstate.Edits{
		ProxyHeaderEnd: be.Uint32(b[104:]), ProxyHeaderPending: flags&flagProxyHeaderPending != 0,
		SeqOffset: be.Uint32(b[108:]), Flags: b[112], WindowScales: b[113], TSOffset: b[114],
	}
}

// isConsistent rejects flows that the pipeline could never have created, because it does not check
// for them.
func isConsistent(r *flowrecord.Record) bool {
	is4, datagrams := r.Key.Src.Is4(), r.State == conntrack.Unconfirmed || r.State == conntrack.Confirmed
	return r.State > conntrack.Fresh && r.State <= conntrack.Confirmed && datagrams == (r.Key.Proto == packet.UDP) &&
		r.Key.Dst.Is4() == is4 && (!r.Translated || r.Reply.Src.Is4() == is4 && r.Reply.Dst.Is4() == is4)
}
