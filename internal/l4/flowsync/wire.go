// Package flowsync copies established flows between nodes. Each node dials
// every peer and is sent that peer's flows: first all of them, then the changes.
package flowsync

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/l4/flowstore"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/flowrecord"
	"example.com/fwd/internal/worker/snapshot"
)

// protocol names the format in the TLS handshake. The subscriber sends one
// byte, its wish, and is then sent frames. Numbers are big-endian:
//
//	frame:   0 kind   1 zero   2 the number of notices   4 the notices
//	notice:  0 verb   1 way    2 the backend's port      4 a state record, with zero for its IDs
//
// A frame without notices shows that the sender lives.
const protocol = "fwd-flows/1"

// The wishes.
const (
	wantOwn = iota + 1
	wantCopiesToo
)

// The kinds of frame.
const (
	kindNotices = iota + 1
	kindCaughtUp
)

const (
	headerSize = 4
	noticeSize = 4 + flowstore.RecordSize
	maxNotices = 1024
)

var be = binary.BigEndian

func appendFrame(data []byte, kind uint8, notices []flowrecord.SyncMessage) []byte {
	data = be.AppendUint16(append(slices.Grow(data, headerSize+len(notices)*noticeSize), kind, 0), uint16(len(notices)))
	for i := range notices {
		record := [1]flowrecord.Record{notices[i].Record}
		record[0].Service, record[0].Backend = 0, 0
		data = be.AppendUint16(append(data, uint8(notices[i].Op), uint8(record[0].Mode)), record[0].BackendPort)
		data = flowstore.Append(data, record[:])
	}
	return data
}

// ending is the notice of a flow of which only the key is left.
func ending(verb flowrecord.SyncOp, key packet.Tuple) flowrecord.SyncMessage {
	n := flowrecord.SyncMessage{Op: verb}
	if n.Key, n.State = key, conntrack.Established; key.Proto == packet.UDP {
		n.State = conntrack.Confirmed
	}
	return n
}

var errMalformed = errors.New("the peer sent a malformed frame")

// frameReader keeps its buffers from frame to frame.
type frameReader struct {
	from    io.Reader
	data    []byte
	notices []flowrecord.SyncMessage
}

// next returns notices that are valid until it is called again.
func (r *frameReader) next() (kind uint8, _ []flowrecord.SyncMessage, err error) {
	var header [headerSize]byte
	if _, err := io.ReadFull(r.from, header[:]); err != nil {
		return 0, nil, err
	}
	kind, count := header[0], int(be.Uint16(header[2:]))
	if kind != kindNotices && kind != kindCaughtUp || header[1] != 0 || count > maxNotices {
		return 0, nil, fmt.Errorf("%w: its header is %x", errMalformed, header)
	}
	r.data = slices.Grow(r.data[:0], count*noticeSize)[:count*noticeSize]
	if _, err := io.ReadFull(r.from, r.data); err != nil {
		return 0, nil, err
	}
	r.notices = r.notices[:0]
	for data := range slices.Chunk(r.data, noticeSize) {
		n, ok := decodeNotice(data)
		if !ok {
			return 0, nil, fmt.Errorf("%w: notice %d is no established flow", errMalformed, len(r.notices))
		}
		r.notices = append(r.notices, n)
	}
	return kind, r.notices, nil
}

func decodeNotice(data []byte) (n flowrecord.SyncMessage, ok bool) {
	var room [1]flowrecord.Record
	records, _ := flowstore.Decode(room[:0], data[4:])
	if len(records) == 0 {
		return n, false
	}
	n = flowrecord.SyncMessage{Record: records[0], Op: flowrecord.SyncOp(data[0])}
	n.Mode, n.BackendPort = snapshot.ForwardingMode(data[1]), be.Uint16(data[2:])
	return n, n.Op >= flowrecord.Claimed && n.Op <= flowrecord.Dropped && n.State.Lasting() &&
		n.Service == 0 && n.Backend == 0 && (n.Op.Ends() || n.BackendAddr.IsUnicast())
}
