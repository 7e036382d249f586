// Package handover passes a running balancer to a new process.
//
//	predecessor                         successor
//	starts it, with descriptors
//	manifest                     --->
//	                                    prepares all that it can
//	                             <---   ready
//	flows, flows, ...            --->   restores them
//	what is new since, in rounds --->   restores that
//	pauses its workers
//	what is new since, end       --->   restores that
//	                             <---   loaded
//	go                           --->   starts its workers
//	                             <---   forwarding
//
// Until it has said go, the predecessor can kill the successor and carry on.
package handover

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"time"

	"example.com/fwd/internal/l4/flowstore"
	"example.com/fwd/internal/wire/syncookie"
	"example.com/fwd/internal/xdp/nic"
)

const (
	// version covers the messages, and the layout of rings and buffers.
	version = 1
	// variable tells a process that it is a successor, and has the socket as firstFD.
	variable   = "FWD_HANDOVER"
	firstFD    = 3
	maxMessage = 1 << 30
)

// Manifest is what a successor needs besides the flows.
type Manifest struct {
	Catalog flowstore.Catalog
	Traces  flowstore.Traces
	Sockets nic.Layout
	Cookies syncookie.Saved
	// Fixed has the settings that an upgrade cannot change, by key.
	Fixed map[string]string
	// Flows is how many flows are never evicted.
	Flows int
	// RebindTime is how long the predecessor waits for a successor that binds its own
	// sockets. If it is 0, that is as long as for any other step.
	RebindTime time.Duration `json:",omitempty"`
}

// envelope is a manifest with the names of the descriptors after firstFD. The
// sockets' descriptors follow the named ones.
type envelope struct {
	Version int
	Files   []string
	Manifest
}

type kind byte

const (
	manifestMessage kind = iota + 1
	ready                // its payload, if any, says why the sockets must be closed
	flows
	news
	end
	loaded
	proceed
	forwarding
	failure
)

// wire frames each message with its kind and length.
type wire struct {
	net.Conn
	buffer []byte
}

const frameSize = 5

func newWire(fd int) (*wire, error) {
	file := os.NewFile(uintptr(fd), "handover")
	defer file.Close()
	conn, err := net.FileConn(file)
	if err != nil {
		return nil, fmt.Errorf("open the handover socket: %w", err)
	}
	_ = conn.(*net.UnixConn).SetWriteBuffer(4 << 20) // a smaller one is only slower
	return &wire{Conn: conn}, nil
}

func (w *wire) send(k kind, payload []byte) error {
	parts := net.Buffers{binary.BigEndian.AppendUint32([]byte{byte(k)}, uint32(len(payload))), payload}
	_, err := parts.WriteTo(w.Conn)
	return err
}

// refusal is the other process's own account of its failure.
type refusal string

func (r refusal) Error() string { return string(r) }

// receive returns the next message, which must be of one of these kinds. The
// payload is valid until the next call.
func (w *wire) receive(expected ...kind) (kind, []byte, error) {
	var frame [frameSize]byte
	if _, err := io.ReadFull(w, frame[:]); err != nil {
		return 0, nil, err
	}
	k, size := kind(frame[0]), binary.BigEndian.Uint32(frame[1:])
	if size > maxMessage || k != failure && !slices.Contains(expected, k) {
		return 0, nil, errors.New("the other process does not follow the handover protocol")
	}
	w.buffer = slices.Grow(w.buffer[:0], int(size))[:size]
	if _, err := io.ReadFull(w, w.buffer); err != nil {
		return 0, nil, err
	}
	if k == failure {
		return 0, nil, refusal(w.buffer)
	}
	return k, w.buffer, nil
}
