package process

import (
	"errors"
	"io"
	"net"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/sys/sockopt"
)

// RecordSenders has the kernel note for Sender who writes to the other end from now on.
func RecordSenders(conn *net.UnixConn) error {
	return sockopt.Set(conn, unix.SOL_SOCKET, unix.SO_PASSCRED, 1)
}

// Sender waits for data, leaves it unread, and returns the PID of the process that wrote it.
// That is 0 for one outside this PID namespace. SO_PEERCRED would name the process that
// created the socket, which may have passed it on long ago.
func Sender(conn *net.UnixConn) (pid int, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return 0, err
	}
	var size, controlSize int
	control := make([]byte, unix.CmsgSpace(unix.SizeofUcred))
	readErr := raw.Read(func(fd uintptr) bool {
		size, controlSize, _, _, err = unix.Recvmsg(int(fd), make([]byte, 1), control, unix.MSG_PEEK)
		return !errors.Is(err, unix.EAGAIN)
	})
	switch {
	case readErr != nil:
		return 0, readErr
	case err != nil:
		return 0, err
	case size == 0:
		return 0, io.EOF
	}
	messages, err := unix.ParseSocketControlMessage(control[:controlSize])
	if err != nil || len(messages) == 0 {
		return 0, err
	}
	credentials, err := unix.ParseUnixCredentials(&messages[0])
	if err != nil {
		return 0, err
	}
	return int(credentials.Pid), nil
}
