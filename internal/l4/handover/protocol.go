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
	// envVariable tells a process that it is a successor, and has the socket as firstFD.
	envVariable = "FWD_HANDOVER"
	firstFD     = 3
	maxMessage  = 1 << 30
)

// Manifest is what a successor needs besides the flows.
type Manifest struct {
	Catalog     flowstore.Catalog
	Attachments flowstore.Attachments `json:"Traces"`
	Sockets     nic.Layout
	Cookies     syncookie.Saved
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

type messageType byte

const (
	msgManifest messageType = iota + 1
	msgReady                // its payload, if any, says why the sockets must be closed
	msgFlows
	msgUpdates
	msgEnd
	msgLoaded
	msgCommit
	msgForwarding
	msgFailure
)

// channel frames each message with its kind and length.
type channel struct {
	net.Conn
	buffer []byte
}

const headerSize = 5

func newChannel(fd int) (*channel, error) {
	file := os.NewFile(uintptr(fd), "handover")
	defer file.Close()
	conn, err := net.FileConn(file)
	if err != nil {
		return nil, fmt.Errorf("open the handover socket: %w", err)
	}
	_ = conn.(*net.UnixConn).SetWriteBuffer(4 << 20) // a smaller one is only slower
	return &channel{Conn: conn}, nil
}

func (c *channel) send(k messageType, payload []byte) error {
	parts := net.Buffers{binary.BigEndian.AppendUint32([]byte{byte(k)}, uint32(len(payload))), payload}
	_, err := parts.WriteTo(c.Conn)
	return err
}

// remoteError is the other process's own account of its failure.
type remoteError string

func (r remoteError) Error() string { return string(r) }

// receive returns the next message, which must be of one of these kinds. The
// payload is valid until the next call.
func (c *channel) receive(expected ...messageType) (messageType, []byte, error) {
	var header [headerSize]byte
	if _, err := io.ReadFull(c, header[:]); err != nil {
		return 0, nil, err
	}
	k, size := messageType(header[0]), binary.BigEndian.Uint32(header[1:])
	if size > maxMessage || k != msgFailure && !slices.Contains(expected, k) {
		return 0, nil, errors.New("the other process does not follow the handover protocol")
	}
	c.buffer = slices.Grow(c.buffer[:0], int(size))[:size]
	if _, err := io.ReadFull(c, c.buffer); err != nil {
		return 0, nil, err
	}
	if k == msgFailure {
		return 0, nil, remoteError(c.buffer)
	}
	return k, c.buffer, nil
}
