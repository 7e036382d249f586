// Package sockopt sets the socket options that package net has no method for.
package sockopt

import (
	"errors"
	"net"
	"syscall"
)

// Set sets an integer option of a connection from package net.
func Set(conn net.Conn, level, option, value int) error {
	raw, err := conn.(syscall.Conn).SyscallConn()
	if err != nil {
		return err
	}
	return SetRaw(raw, level, option, value)
}

// SetRaw is Set for the Control function of a dialer or a listener.
func SetRaw(raw syscall.RawConn, level, option, value int) (err error) {
	closed := raw.Control(func(fd uintptr) { err = syscall.SetsockoptInt(int(fd), level, option, value) })
	return errors.Join(closed, err)
}
