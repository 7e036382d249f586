package web

import (
	"bufio"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"

	"example.com/fwd/bench/internal/rig"
)

// IdleConnections is how many are opened to measure the memory of one.
const IdleConnections = 5000

// Idle is a kind of connection that stays open after one exchange.
type Idle struct {
	Name           string
	TLS, WebSocket bool
}

// StartIdleBackend starts a server that answers with a few bytes, and echoes after an upgrade.
func (s *Testbed) StartIdleBackend() (*Server, error) {
	return s.startHandler(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Upgrade") == "" {
			fmt.Fprintln(w, "hello")
		} else if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
			defer conn.Close()
			fmt.Fprint(conn, "HTTP/1.1 101 Switching Protocols\r\n"+upgradeFields+"Sec-WebSocket-Accept: s3pPLMBiTxaQ9kYGzzhZRbK+xOo=\r\n\r\n")
			_, _ = io.Copy(struct{ io.Writer }{conn}, bufio.NewReaderSize(struct{ io.Reader }{conn}, 16)) // without a pipe or a large buffer for each
		}
	})
}

const upgradeFields = "Connection: Upgrade\r\nUpgrade: websocket\r\n"

// MemoryOfIdle returns by how many bytes each such connection grows a proxy that has just started.
// It stops the proxy.
func (s *Testbed) MemoryOfIdle(ctx context.Context, proxy *Server, kind Idle) (float64, error) {
	defer func() { _ = proxy.process.Kill() }() // the lab reports a process that is left
	var before int
	for i := range 1 + IdleConnections { // the first is not counted: it brings in the program's code
		conn, err := s.openIdle(ctx, proxy, kind)
		if err != nil {
			return 0, fmt.Errorf("connection %d to %s: %w\n%s", i, proxy.Name, err, proxy.process.Output())
		}
		defer conn.Close()
		if i == 0 {
			before, err = rig.Resident(proxy.process.PID())
			if err != nil {
				return 0, err
			}
		}
	}
	after, err := rig.Resident(proxy.process.PID())
	return float64(after-before) / IdleConnections, err
}

func (s *Testbed) openIdle(ctx context.Context, proxy *Server, kind Idle) (net.Conn, error) {
	address, fields, want := proxy.address, "", http.StatusOK
	if kind.TLS {
		address = withTLS(proxy.address)
	}
	if kind.WebSocket {
		fields, want = upgradeFields+"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n", http.StatusSwitchingProtocols
	}
	conn, err := s.host.Dial(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	if kind.TLS {
		conn = tls.Client(conn, &tls.Config{InsecureSkipVerify: true, CurvePreferences: []tls.CurveID{tls.X25519}})
	}
	_ = conn.SetDeadline(time.Now().Add(30 * time.Second)) // a failure shows in the reads
	fmt.Fprint(conn, "GET / HTTP/1.1\r\nHost: bench\r\n"+fields+"\r\n")
	reader := bufio.NewReader(conn)
	response, err := http.ReadResponse(reader, nil)
	if err == nil {
		err = response.Body.Close()
	}
	if err == nil && response.StatusCode != want {
		err = fmt.Errorf("the answer is %s", response.Status)
	}
	if err == nil && kind.WebSocket {
		fmt.Fprint(conn, "hello\n")
		_, err = reader.ReadString('\n')
	}
	if err != nil {
		conn.Close()
	}
	return conn, err
}
