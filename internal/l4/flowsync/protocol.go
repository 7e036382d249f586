// Package flowsync replicates lasting flows between the nodes of a fleet, as conntrackd and IPVS's
// sync daemon do. Each node connects to every peer, which sends a bulk update of its flows and
// then each change.
//
// Start at protocol.go for the format. feed.go and serve.go send, and subscribe.go and resolve.go
// receive.
package flowsync

import (
	"bytes"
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

// protocol names the format in the TLS handshake (ALPN). The subscriber sends a one-byte request,
// and then receives frames. Numbers are big-endian:
//
//	frame:    0 kind   1 zero              2 the number of messages   4 the messages
//	message:  0 op     1 forwarding mode   2 the backend's port       4 a flowstore record, with zero IDs
//
// A frame without messages is a heartbeat.
//
// With protocolWithHistories, one frame may come before the others that has a 32-bit length and a
// plan.Histories as JSON in place of messages.
const protocol, protocolWithHistories = "fwd-flows/1", "fwd-flows/1+histories"

// The subscriber's request: the flows that the peer owns, or its replicas too.
const (
	requestOwned = iota + 1
	requestAll
)

// The kinds of frame.
const (
	frameMessages = iota + 1
	frameBulkDone
	frameHistories
)

const (
	headerSize   = 4
	messageSize  = 4 + flowstore.RecordSize
	maxMessages  = 1024
	maxHistories = 256 << 20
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

// endMessage builds the message for a flow that has ended. Only its key matters, but a record must
// have a lasting state to be decoded.
func endMessage(op flowrecord.SyncOp, key packet.Tuple) flowrecord.SyncMessage {
	m := flowrecord.SyncMessage{Op: op}
	m.Key, m.State = key, conntrack.Established
	if key.Proto == packet.UDP {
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

// next reads a frame. The messages are valid until the next call.
func (r *frameReader) next() (kind uint8, _ []flowrecord.SyncMessage, err error) {
	var header [headerSize]byte
	if _, err := io.ReadFull(r.from, header[:]); err != nil {
		return 0, nil, err
	}
	kind, count := header[0], int(be.Uint16(header[2:]))
	if header == [...]byte{frameHistories, 0, 0, 0} {
		return kind, nil, r.readHistories()
	}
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

// readHistories leaves them in r.data, which grows only as they arrive.
func (r *frameReader) readHistories() error {
	var size uint32
	if err := binary.Read(r.from, be, &size); err != nil {
		return err
	} else if size > maxHistories {
		return fmt.Errorf("%w: it has %d bytes", errMalformed, size)
	}
	var data bytes.Buffer
	_, err := io.CopyN(&data, r.from, int64(size))
	r.data = data.Bytes()
	return err
}

func decodeMessage(data []byte) (m flowrecord.SyncMessage, ok bool) {
	var room [1]flowrecord.Record
	records, _ := flowstore.Decode(room[:0], data[4:])
	if len(records) == 0 {
		return m, false
	}
	m = flowrecord.SyncMessage{Record: records[0], Op: flowrecord.SyncOp(data[0])}
	m.Mode, m.BackendPort = snapshot.ForwardingMode(data[1]), be.Uint16(data[2:])
	return m, m.Op >= flowrecord.SyncNew && m.Op <= flowrecord.SyncDelete && m.State.Lasting() &&
		m.Service == 0 && m.Backend == 0 && (m.Op.IsEnd() || m.BackendAddr.IsUnicast())
}
