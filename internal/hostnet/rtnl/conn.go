// Package rtnl is a small rtnetlink client for reading links, addresses and routes,
// and for changing addresses, neighbours and XDP programs. It works on raw messages,
// because vishvananda/netlink supports neither nexthop objects nor IFA_PROTO, and
// collects a whole dump in memory.
//
// A socket belongs to the network namespace of the thread that opened it.
//
// Start reading at Conn, in conn.go.
package rtnl

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// dumpAttempts bounds the retries of an interrupted dump to about two seconds.
const dumpAttempts = 20

// ErrKeepsChanging means that the kernel's tables changed during every attempt to
// read them.
var ErrKeepsChanging = errors.New("the host's network settings keep changing; try again")

// Conn makes requests, and receives the kernel's notifications on a second socket. It is safe
// for concurrent use, but only one goroutine may take the notifications.
type Conn struct {
	mu     sync.Mutex // guards socket from a request until its last reply
	socket *netlink.Conn
	events *netlink.Conn
}

// SmallestBuffer is for a caller who needs only the fact of a change, which an overrun shows too.
const SmallestBuffer = 0

// Dial opens a connection that has joined the RTNLGRP groups, so that no change after a read is
// missed. The kernel queues about bufferSize bytes of notifications.
func Dial(bufferSize int, groups ...uint32) (*Conn, error) {
	socket, err := open()
	if err != nil {
		return nil, err
	}
	events, err := subscribe(bufferSize, groups)
	if err != nil {
		socket.Close()
		return nil, err
	}
	return &Conn{socket: socket, events: events}, nil
}

func open() (*netlink.Conn, error) {
	socket, err := netlink.Dial(unix.NETLINK_ROUTE, &netlink.Config{Strict: true})
	if err != nil {
		return nil, fmt.Errorf("open a netlink socket: %w", err)
	}
	return socket, nil
}

// Close closes the connection, which may be nil, and ends a request that is under way.
func (c *Conn) Close() {
	if c != nil {
		_ = c.socket.Close()
		c.Unsubscribe()
	}
}

// Change sends a request and waits until the kernel has carried it out.
func (c *Conn) Change(kind uint16, flags netlink.HeaderFlags, m Message) error {
	_, err := c.execute(kind, flags|netlink.Acknowledge, m)
	return err
}

// Get asks for one object.
func (c *Conn) Get(kind uint16, m Message) (Message, error) {
	replies, err := c.execute(kind, 0, m)
	if err != nil {
		return Message{}, err
	}
	if len(replies) != 1 {
		return Message{}, errMalformed
	}
	return Parse(replies[0].Data, len(m.Header))
}

func (c *Conn) execute(kind uint16, flags netlink.HeaderFlags, m Message) ([]netlink.Message, error) {
	request, err := m.request(kind, flags)
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	replies, err := c.socket.Execute(request)
	return replies, simplifyError(err)
}

// Dump lists the objects of one kind, in every family, and keeps those that decode
// accepts. It starts again when a concurrent change interrupts the dump. An error calls the
// objects by name.
func Dump[T any](c *Conn, name string, kind uint16, headerSize int, decode func(Message) (T, bool)) ([]T, error) {
	for attempt := range dumpAttempts {
		time.Sleep(time.Duration(attempt) * 10 * time.Millisecond)
		var all []T
		interrupted, err := c.dump(kind, headerSize, func(m Message) {
			if object, ok := decode(m); ok {
				all = append(all, object)
			}
		})
		if err != nil {
			return nil, fmt.Errorf("list %s: %w", name, err)
		} else if !interrupted {
			return all, nil
		}
	}
	return nil, fmt.Errorf("list %s: %w", name, ErrKeepsChanging)
}

func (c *Conn) dump(kind uint16, headerSize int, visit func(Message)) (interrupted bool, err error) {
	request, err := Message{Header: make([]byte, headerSize)}.request(kind, netlink.Dump)
	if err != nil {
		return false, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if _, err := c.socket.Send(request); err != nil {
		return false, simplifyError(err)
	}
	for reply, err := range c.socket.ReceiveIter() {
		if err != nil {
			return false, simplifyError(err)
		}
		m, err := Parse(reply.Data, headerSize)
		if err != nil {
			return false, err
		}
		interrupted = interrupted || reply.Header.Flags&netlink.DumpInterrupted != 0
		visit(m)
	}
	return interrupted, nil
}

// simplifyError reduces an error to the errno and the kernel's explanation.
func simplifyError(err error) error {
	var op *netlink.OpError
	switch {
	case !errors.As(err, &op):
		return err
	case op.Message != "":
		return fmt.Errorf("%w (%s)", op.Err, op.Message)
	}
	return op.Err
}
