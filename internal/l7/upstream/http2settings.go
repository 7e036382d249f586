package upstream

import (
	"errors"
	"net"
	"sync"
	"time"
)

var errNoSettings = errors.New("the backend sent no HTTP/2 settings within connect_timeout; check that it speaks HTTP/2")

// greetedConn tells when net/http has acted on a backend's first frame, which
// has its limit on streams. Until then net/http guesses 100, and the backend
// would refuse the streams beyond its own limit.
type greetedConn struct {
	net.Conn
	reads int
	once  sync.Once
	heard chan struct{}
}

// Read is called again only once what it returned last has been dealt with.
func (c *greetedConn) Read(p []byte) (int, error) {
	if c.reads++; c.reads == 2 {
		c.stopWaiting()
	}
	return c.Conn.Read(p)
}

// Close follows a first read that failed, or was not HTTP/2.
func (c *greetedConn) Close() error {
	c.stopWaiting()
	return c.Conn.Close()
}

func (c *greetedConn) stopWaiting() { c.once.Do(func() { close(c.heard) }) }

func (c *greetedConn) await(limit time.Duration) error {
	select {
	case <-c.heard:
		return nil
	case <-time.After(limit):
		return errNoSettings
	}
}
