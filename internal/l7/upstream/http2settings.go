package upstream

import (
	"errors"
	"net"
	"sync"
	"time"
)

var errNoSettings = errors.New("the backend sent no HTTP/2 settings within connect_timeout; check that it speaks HTTP/2")

// settingsConn tells when net/http has acted on a backend's first frame, which
// has its limit on streams. Until then net/http guesses 100, and the backend
// would refuse the streams beyond its own limit.
type settingsConn struct {
	net.Conn
	reads    int
	once     sync.Once
	received chan struct{}
}

// Read is called again only once what it returned last has been dealt with.
func (c *settingsConn) Read(buf []byte) (int, error) {
	c.reads++
	if c.reads == 2 {
		c.stopWaiting()
	}
	return c.Conn.Read(buf)
}

// Close follows a first read that failed, or was not HTTP/2.
func (c *settingsConn) Close() error {
	c.stopWaiting()
	return c.Conn.Close()
}

func (c *settingsConn) stopWaiting() { c.once.Do(func() { close(c.received) }) }

func (c *settingsConn) await(limit time.Duration) error {
	select {
	case <-c.received:
		return nil
	case <-time.After(limit):
		return errNoSettings
	}
}
