package listener

import (
	"io"
	"time"

	"example.com/fwd/internal/wire/httpmsg"
)

// Input is read and discarded for a while before a connection or stream is closed. Closing with
// unread input would reset it, and the client could lose the response.
const (
	lingerTimeout = time.Second
	// uploadLinger applies while a body may be arriving: many clients read only once they have sent it all.
	uploadLinger = 30 * time.Second
	// A client that is silent for this long is taken to have stopped sending.
	connSilence, streamSilence = 5 * time.Second, time.Second
)

// discard reads until from ends, the limit has passed, or nothing has come for the time of silence.
func discard(from io.Reader, setDeadline func(time.Time) error, limit, silence time.Duration) {
	buffer := httpmsg.NewBuffer()
	defer buffer.Release()
	for end := time.Now().Add(limit); time.Now().Before(end); {
		_ = setDeadline(time.Now().Add(min(silence, time.Until(end)))) // if it is closed, the read fails
		if _, err := from.Read(buffer[:]); err != nil {
			return
		}
	}
}

func (c *clientConn) lingeringClose(limit time.Duration) {
	if err := c.CloseWrite(); err == nil {
		discard(c.Socket.TCPConn, c.Socket.SetReadDeadline, limit, connSilence) // an abandoned upload may still be reading Socket
	}
}
