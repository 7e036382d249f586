package upstream

import (
	"errors"
	"net"
	"sync"
)

var errNoSettings = errors.New("the backend sent no HTTP/2 settings within connect_timeout; check that it speaks HTTP/2")

// settingsConn signals when net/http has processed the backend's first frame,
// SETTINGS, which has its stream limit. Until then net/http assumes 100, and a
// backend with a lower limit would refuse the extra streams.
type settingsConn struct {
	net.Conn
	reads    int
	once     sync.Once
	received chan struct{}
}

// Read signals at its second call, because net/http reads again only after it has
// processed the first read's data.
func (c *settingsConn) Read(buf []byte) (int, error) {
	c.reads++
	if c.reads == 2 {
		c.stopWaiting()
	}
	return c.Conn.Read(buf)
}

// Close signals too, because net/http calls it if the first read failed or was not HTTP/2.
func (c *settingsConn) Close() error {
	c.stopWaiting()
	return c.Conn.Close()
}

func (c *settingsConn) stopWaiting() { c.once.Do(func() { close(c.received) }) }
