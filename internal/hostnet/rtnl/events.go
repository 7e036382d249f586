package rtnl

import (
	"errors"
	"fmt"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// ErrOverrun means that notifications were lost. Every notification received
// afterwards is newer than the loss, so a fresh dump recovers from it.
var ErrOverrun = errors.New("netlink announcements were lost")

func subscribe(bufferSize int, groups []uint32) (*netlink.Conn, error) {
	socket, err := open()
	if err != nil {
		return nil, err
	}
	err = socket.SetReadBuffer(bufferSize)
	for _, group := range groups {
		err = errors.Join(err, socket.JoinGroup(group))
	}
	if err != nil {
		socket.Close()
		return nil, fmt.Errorf("subscribe to network changes: %w", err)
	}
	return socket, nil
}

// Unsubscribe ends the notifications, and unblocks Receive. Requests still work.
func (c *Conn) Unsubscribe() { _ = c.events.Close() }

// Receive waits for notifications.
func (c *Conn) Receive() ([]netlink.Message, error) {
	var messages []netlink.Message
	for m, err := range c.events.ReceiveIter() {
		if errors.Is(err, unix.ENOBUFS) {
			// Until the queue is empty, the kernel drops more without reporting it.
			if _, err := c.Discard(); err != nil {
				return nil, err
			}
			return nil, ErrOverrun
		}
		if err != nil {
			return nil, simplifyError(err)
		}
		messages = append(messages, m)
	}
	return messages, nil
}

// Discard empties the queue without waiting, and reports whether it held any
// notification.
func (c *Conn) Discard() (notified bool, err error) {
	raw, err := c.events.SyscallConn()
	if err != nil {
		return false, err
	}
	var readErr error
	err = raw.Control(func(fd uintptr) {
		var scrap [1]byte
		for {
			_, _, readErr = unix.Recvfrom(int(fd), scrap[:], unix.MSG_DONTWAIT)
			if readErr != nil && !errors.Is(readErr, unix.ENOBUFS) {
				return
			}
			notified = true
		}
	})
	if errors.Is(readErr, unix.EAGAIN) {
		readErr = nil
	}
	return notified, errors.Join(err, readErr)
}
