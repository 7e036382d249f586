package listener

import (
	"net"
	"runtime"
	"sync"

	"example.com/fwd/internal/sys/panics"
	"example.com/fwd/internal/wire/httpmsg"
)

// batchConn gathers writes until the goroutines that are ready have had their turn. net/http
// writes each HTTP/2 frame by itself, which would cost a TLS record and a system call each.
type batchConn struct {
	net.Conn
	abort func() // called if a write fails, because its caller may have returned

	mu      sync.Mutex      // guards the fields below, and is held while Conn is written to
	buffer  *httpmsg.Buffer // nil: no flush is due
	pending int
	err     error
}

func (c *batchConn) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.buffer == nil {
		c.buffer = httpmsg.NewBuffer()
		go panics.Contain(func() {
			runtime.Gosched()
			growStack(false)
			c.flush()
		})
	}
	total := 0
	for total < len(p) && c.err == nil {
		n := copy(c.buffer[c.pending:], p[total:])
		c.pending, total = c.pending+n, total+n
		if c.pending == len(c.buffer) {
			c.sendLocked()
		}
	}
	return total, c.err
}

func (c *batchConn) flush() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.buffer != nil {
		c.sendLocked()
		c.buffer.Release()
		c.buffer = nil
	}
}

func (c *batchConn) sendLocked() {
	if c.pending > 0 {
		if _, err := c.Conn.Write(c.buffer[:c.pending]); err != nil {
			c.err = err
			c.abort()
		}
		c.pending = 0
	}
}
