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
	requestOwned = iota + 1
	requestAll
)

// The kinds of frame.
const (
	frameMessages = iota + 1
	frameBulkDone
)

const (
	headerSize  = 4
	messageSize = 4 + flowstore.RecordSize
	maxMessages = 1024
)

var be = binary.BigEndian

func appendFrame(data []byte, kind uint8, messages []flowrecord.SyncMessage) []byte {
	data = be.AppendUint16(append(slices.Grow(data, headerSize+len(messages)*messageSize), kind, 0), uint16(len(messages)))
	for i := range messages {
		record := [1]flowrecord.Record{messages[i].Record}
		record[0].Service, record[0].Backend = 0, 0
		data = be.AppendUint16(append(data, uint8(messages[i].Op), uint8(record[0].Mode)), record[0].BackendPort)
		data = flowstore.Append(data, record[:])
	}
	return data
}

// endMessage is the notice of a flow of which only the key is left.
func endMessage(op flowrecord.SyncOp, key packet.Tuple) flowrecord.SyncMessage {
	m := flowrecord.SyncMessage{Op: op}
	if m.Key, m.State = key, conntrack.Established; key.Proto == packet.UDP {
		m.State = conntrack.Confirmed
	}
	return m
}

var errMalformed = errors.New("the peer sent a malformed frame")

// frameReader keeps its buffers from frame to frame.
type frameReader struct {
	from     io.Reader
	data     []byte
	messages []flowrecord.SyncMessage
}

// next returns notices that are valid until it is called again.
func (r *frameReader) next() (kind uint8, _ []flowrecord.SyncMessage, err error) {
	var header [headerSize]byte
	if _, err := io.ReadFull(r.from, header[:]); err != nil {
		return 0, nil, err
	}
	kind, count := header[0], int(be.Uint16(header[2:]))
	if kind != frameMessages && kind != frameBulkDone || header[1] != 0 || count > maxMessages {
		return 0, nil, fmt.Errorf("%w: its header is %x", errMalformed, header)
	}
	r.data = slices.Grow(r.data[:0], count*messageSize)[:count*messageSize]
	if _, err := io.ReadFull(r.from, r.data); err != nil {
		return 0, nil, err
	}
	r.messages = r.messages[:0]
	for data := range slices.Chunk(r.data, messageSize) {
		m, ok := decodeMessage(data)
		if !ok {
			return 0, nil, fmt.Errorf("%w: notice %d is no established flow", errMalformed, len(r.messages))
		}
		r.messages = append(r.messages, m)
	}
	return kind, r.messages, nil
}

func decodeMessage(data []byte) (m flowrecord.SyncMessage, ok bool) {
	var room [1]flowrecord.Record
	records, _ := flowstore.Decode(room[:0], data[4:])
	if len(records) == 0 {
		return m, false
	}
	m = flowrecord.SyncMessage{Record: records[0], Op: flowrecord.SyncOp(data[0])}
	m.Mode, m.BackendPort = snapshot.ForwardingMode(data[1]), be.Uint16(data[2:])
	return m, m.Op >= flowrecord.Claimed && m.Op <= flowrecord.Dropped && m.State.Lasting() &&
		m.Service == 0 && m.Backend == 0 && (m.Op.Ends() || m.BackendAddr.IsUnicast())
}
