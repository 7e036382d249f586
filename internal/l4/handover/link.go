package handover

import (
	"bytes"
	"encoding/json"
	"errors"
	"net"
	"net/netip"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/policy/orders"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/sys/concurrent"
)

// Instruction is what the process that serves tells one that lingers. Each part that is set
// replaces the last of its kind. It is the payload of msgInstruction.
type Instruction struct {
	Backends *pool.Directions `json:"backends,omitempty"`
	Orders   []orders.Order   `json:"orders,omitzero"`
	Access   *Access          `json:"access,omitempty"`
}

// Access is the allow and deny rules and the bandwidths in force.
type Access struct {
	Rules acl.Portable `json:"rules"`
	// Services names the service of each HTTP listener, whose rules apply to its connections.
	Services map[netip.AddrPort]string `json:"services"`
}

// ErrStop ends a Link when the service stops cleanly.
var ErrStop = errors.New("the service is stopping")

// Link is a lingering process's end of its link to the one that serves. No method waits, and the
// zero Link is one that stays silent.
type Link struct {
	// Instructions delivers the instructions, with their tables built.
	Instructions chan Instruction
	// Ended delivers ErrStop, or another error if the process that served has died.
	Ended chan error

	channel atomic.Pointer[channel]
	reports chan pool.Usage // holds only the latest
	closed  chan struct{}
}

func newLink(c *channel) *Link {
	l := &Link{Instructions: make(chan Instruction), Ended: make(chan error, 1), reports: make(chan pool.Usage, 1), closed: make(chan struct{})}
	l.channel.Store(c)
	go l.write()
	go func() {
		if err := l.read(); err != nil {
			l.Ended <- err
		}
	}()
	return l
}

// Report has usage sent, in place of any that is still waiting. Call it from one goroutine.
func (l *Link) Report(usage pool.Usage) {
	if l.reports != nil {
		concurrent.Poll(l.reports)
		l.reports <- usage
	}
}

// Close tells the other end that this process has no connection left.
func (l *Link) Close() {
	if l.closed != nil {
		close(l.closed)
		_ = l.channel.Load().Close()
	}
}

func (l *Link) write() {
	var sent []byte
	var sentOn *channel
	for {
		select {
		case <-l.closed:
			return
		case usage := <-l.reports:
			data, err := json.Marshal(usage)
			if c := l.channel.Load(); err == nil && (c != sentOn || !bytes.Equal(data, sent)) {
				_ = c.send(msgUsage, data) // read finds out why that failed
				sent, sentOn = data, c
			}
		}
	}
}

// read returns nil if there is nothing more to hear, although the service goes on.
func (l *Link) read() error {
	for {
		c := l.channel.Load()
		from := &descriptorReader{UnixConn: c.Conn.(*net.UnixConn)}
		k, data, err := (&channel{Conn: from}).receive(msgInstruction, msgMove, msgStop)
		switch {
		case err != nil:
			return err
		case k == msgStop:
			return ErrStop
		case k == msgMove && len(from.fds) == 0:
			return nil
		case k == msgMove:
			next, err := newChannel(from.fds[0])
			if err != nil {
				return err
			}
			l.channel.Store(next)
			_ = c.Close()
			continue
		}
		var instruction Instruction
		if err := json.Unmarshal(data, &instruction); err != nil {
			return err
		}
		select {
		case l.Instructions <- instruction:
		case <-l.closed:
			return nil
		}
	}
}

// descriptorReader keeps the descriptors that arrive with the bytes that it reads.
type descriptorReader struct {
	*net.UnixConn
	fds []int
}

func (r *descriptorReader) Read(p []byte) (int, error) {
	control := make([]byte, unix.CmsgSpace(4))
	n, size, _, _, err := r.ReadMsgUnix(p, control)
	if err != nil {
		return 0, err
	}
	messages, _ := unix.ParseSocketControlMessage(control[:size]) // the kernel wrote them
	for i := range messages {
		fds, _ := unix.ParseUnixRights(&messages[i])
		r.fds = append(r.fds, fds...)
	}
	return n, nil
}
