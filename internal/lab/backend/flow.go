package backend

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"time"
)

// Flow is an open TCP connection or UDP socket to the echo service.
type Flow struct {
	// Identity is from the latest answer. Only over UDP can it change.
	Identity
	Conn net.Conn

	stream  *bufio.Reader // nil for UDP
	timeout time.Duration
	echoes  int
}

// Open starts a "tcp" or "udp" flow and learns who answers it.
func (c Client) Open(ctx context.Context, network string, to netip.AddrPort) (*Flow, error) {
	conn, err := c.Dial(ctx, network, to)
	if err != nil {
		return nil, err
	}
	f := &Flow{Conn: conn, timeout: c.timeout()}
	if network == "udp" {
		err = f.Echo()
	} else {
		f.stream = bufio.NewReader(conn)
		err = f.readGreeting()
	}
	if err != nil {
		conn.Close()
		return nil, err
	}
	return f, nil
}

func (f *Flow) readGreeting() error {
	if err := f.Conn.SetDeadline(time.Now().Add(f.timeout)); err != nil {
		return err
	}
	line, err := f.stream.ReadString('\n')
	if err != nil {
		return err
	}
	f.Identity, err = parseIdentity(line)
	return err
}

// Echo makes one round trip with a short message that was not sent before.
func (f *Flow) Echo() error {
	f.echoes++
	return f.Exchange(fmt.Appendf(nil, "echo %d", f.echoes))
}

// Exchange sends a message, once, and expects it back.
func (f *Flow) Exchange(message []byte) error {
	if err := f.Conn.SetDeadline(time.Now().Add(f.timeout)); err != nil {
		return err
	}
	if _, err := f.Conn.Write(message); err != nil {
		return err
	}
	answer, err := f.read(len(message))
	if err == nil && !bytes.Equal(answer, message) {
		return fmt.Errorf("%s answered %.40q to %.40q", f.Name, answer, message)
	}
	return err
}

func (f *Flow) read(size int) ([]byte, error) {
	if f.stream != nil {
		answer := make([]byte, size)
		_, err := io.ReadFull(f.stream, answer)
		return answer, err
	}
	const identityRoom = 256
	datagram := make([]byte, identityRoom+size)
	n, err := f.Conn.Read(datagram)
	if err != nil {
		return nil, err
	}
	line, answer, _ := bytes.Cut(datagram[:n], []byte("\n"))
	f.Identity, err = parseIdentity(string(line))
	return answer, err
}

// Local returns the client's end of the flow.
func (f *Flow) Local() netip.AddrPort { return netip.MustParseAddrPort(f.Conn.LocalAddr().String()) }

// Close closes the socket.
func (f *Flow) Close() error { return f.Conn.Close() }
