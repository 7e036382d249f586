// Package handover passes a running balancer to a new process, over a Unix socket.
//
//	predecessor                      successor
//	starts it, with descriptors
//	msgManifest               --->   prepares all that it can
//	                          <---   msgWantClients, if the manifest offers them
//	                          <---   msgReady
//	msgClients, ...           --->   restores persistence; more follow among the flows
//	msgCaughtUp               <-->   after each round of those, and before the pause
//	msgFlows, ...             --->   restores the flows
//	msgUpdates, in rounds     --->   replaces those that changed
//	pauses its workers
//	msgUpdates, ..., msgEnd   --->   replaces those that changed
//	                          <---   msgLoaded
//	msgCommit, with Changes   --->   applies those, starts its workers
//	                          <---   msgForwarding
//
// Until it has sent msgCommit, the predecessor can kill the successor and carry on.
//
// A predecessor lingers while it has HTTP connections. It keeps a link to the process that
// serves, on a socket of its own, unless either is of the first release:
//
//	msgUsage                  --->   counts its requests
//	obeys                     <---   msgInstruction
//	goes over to that socket  <---   msgMove, with a socket to the next successor
//	stops                     <---   msgStop
//
// Start at ownership.go. The predecessor runs successor.go and link.go, and the successor
// predecessor.go and lingerers.go.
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
	"example.com/fwd/internal/l4/plan"
	"example.com/fwd/internal/policy/orders"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/wire/syncookie"
	"example.com/fwd/internal/xdp/nic"
)

const (
	// version covers the messages, and the layout of rings and buffers.
	version = 1
	// envVariable tells a process that it is a successor, and that firstFD is the handover socket.
	envVariable = "FWD_HANDOVER"
	firstFD     = 3
	maxMessage  = 1 << 30
	// abilities is the payload of msgLoaded: what a successor can do that the first release cannot.
	abilities = "orders link"
)

// Manifest is what a successor needs besides the flows. It travels as JSON between releases, so
// the encoded field names must not change.
type Manifest struct {
	Catalog     flowstore.Catalog
	Attachments flowstore.Attachments `json:"Traces"`
	Sockets     nic.SocketLayout
	Cookies     syncookie.Saved
	// Fixed has the settings that an upgrade cannot change, by key.
	Fixed map[string]string
	// Flows is the number of lasting flows, for which the successor must have room.
	Flows int
	// RebindTime is how long the predecessor waits for a successor that binds its own
	// sockets. Zero stands for stepTimeout.
	RebindTime time.Duration `json:",omitempty"`
	// Orders is the whole store. It is nil only if the predecessor is of the first release.
	Orders []orders.Order
	// Lingering has the PIDs of the predecessor and of those before it that still run. The files
	// include a link to each.
	Lingering []int `json:",omitempty"`
	// ClientsFormat is the format in which the predecessor can send the clients of persistence, or 0.
	ClientsFormat int `json:",omitempty"`
}

// Changes is what has happened in the predecessor since it sent the manifest. It is the
// payload of msgCommit, as JSON. The first release neither sends nor reads it.
type Changes struct {
	Health pool.Saved
	Orders []orders.Order
	// Usage has the first report of each lingering process, by PID.
	Usage map[int]*pool.Usage
	// Histories replace those in the manifest.
	Histories *plan.Histories `json:",omitempty"`
}

// envelope is the payload of msgManifest. Files names the descriptors that follow firstFD, and the
// AF_XDP sockets' descriptors come after those.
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
	msgLoaded // its payload is empty only in the first release
	msgCommit
	msgForwarding
	msgFailure
	msgUsage
	msgInstruction
	msgMove // without a socket if the next successor keeps no links
	msgStop
	msgWantClients
	msgClients
	msgCaughtUp
)

// channel is the handover socket. It prefixes each message with its type and length.
type channel struct {
	net.Conn
	buffer []byte
}

const headerSize = 5

func newChannel(fd int) (*channel, error) { return channelOn(os.NewFile(uintptr(fd), "handover")) }

// channelOn closes file.
func channelOn(file *os.File) (*channel, error) {
	defer file.Close()
	conn, err := net.FileConn(file)
	if err != nil {
		return nil, fmt.Errorf("open the handover socket: %w", err)
	}
	_ = conn.(*net.UnixConn).SetWriteBuffer(4 << 20) // a smaller one is only slower
	return &channel{Conn: conn}, nil
}

func header(k messageType, size int) []byte {
	return binary.BigEndian.AppendUint32([]byte{byte(k)}, uint32(size))
}

func (c *channel) send(k messageType, payload []byte) error {
	parts := net.Buffers{header(k, len(payload)), payload}
	_, err := parts.WriteTo(c.Conn)
	return err
}

// remoteError is the error that the other process sent in msgFailure.
type remoteError string

func (r remoteError) Error() string { return string(r) }

// receive returns the next message, which must be of one of these types. The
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
