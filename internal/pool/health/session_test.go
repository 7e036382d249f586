package health

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	grpchealth "google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"

	"example.com/fwd/internal/config"
)

// writeSlowly fails if the client has gone before the last part.
func writeSlowly(conn net.Conn, parts ...string) error {
	for _, part := range parts {
		if _, err := io.WriteString(conn, part); err != nil {
			return err
		}
		time.Sleep(20 * time.Millisecond)
	}
	return nil
}

// answerSlowly fails if the client half-closes before the response is whole, or ends with a reset.
func answerSlowly(conn net.Conn) error {
	if _, err := http.ReadRequest(bufio.NewReader(conn)); err != nil {
		return err
	}
	body := string(make([]byte, 2*maxResponse))
	if err := writeSlowly(conn, fmt.Sprintf("HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n", len(body)+1), body); err != nil {
		return err
	}
	_ = conn.SetReadDeadline(time.Now().Add(20 * time.Millisecond))
	if _, err := conn.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
		return fmt.Errorf("the client left early: %w", err)
	}
	_ = conn.SetReadDeadline(time.Time{})
	_, err := io.WriteString(conn, ".")
	_, end := io.Copy(io.Discard, conn)
	return errors.Join(err, end)
}

// recordingConn keeps what it has read, and leaves the closing to its owner.
type recordingConn struct {
	net.Conn
	read   bytes.Buffer
	closed chan struct{}
}

func (c *recordingConn) Read(p []byte) (int, error) { return io.TeeReader(c.Conn, &c.read).Read(p) }

func (c *recordingConn) Close() error {
	select {
	case c.closed <- struct{}{}:
	default:
	}
	return nil
}

// endsWithAlert reports whether the last record of a TLS 1.2 stream is an alert, as close_notify is.
func (c *recordingConn) endsWithAlert() error {
	const alert, header = 21, 5
	var last byte
	for rest := c.read.Bytes(); len(rest) >= header; rest = rest[min(len(rest), header+int(rest[3])<<8+int(rest[4])):] {
		last = rest[0]
	}
	if last != alert {
		return errors.New("no close_notify")
	}
	return nil
}

type oneConnListener struct {
	net.Listener
	conn net.Conn
}

func (l *oneConnListener) Accept() (conn net.Conn, err error) {
	conn, l.conn = l.conn, nil
	if conn != nil {
		return conn, nil
	}
	return l.Listener.Accept()
}

func TestChecksEndTheirConnectionsInOrder(t *testing.T) {
	site, ca := secureSite(t)
	secure := &tls.Config{Certificates: site.TLS.Certificates, MaxVersion: tls.VersionTLS12}
	greet := func(conn net.Conn) error { return writeSlowly(conn, "220-a\r\n", "220-b\r\n", "220 c\r\n") }
	for name, c := range map[string]struct {
		check config.Health
		serve func(net.Conn) error
	}{
		"bare tcp": {config.Health{Type: config.HealthTCP}, greet},
		"expect":   {config.Health{Type: config.HealthTCP, Expect: []byte("220")}, greet},
		"http":     {get("/", ""), answerSlowly},
		"https": {config.Health{Type: config.HealthHTTPS, Path: "/", CA: ca}, func(conn net.Conn) error {
			recorded := &recordingConn{Conn: conn}
			return errors.Join(answerSlowly(tls.Server(recorded, secure)), recorded.endsWithAlert())
		}},
		"grpc": {config.Health{Type: config.HealthGRPC, TLS: true, CA: ca}, func(conn net.Conn) error {
			server, recorded := grpc.NewServer(grpc.Creds(credentials.NewTLS(secure))), &recordingConn{Conn: conn, closed: make(chan struct{}, 1)}
			healthpb.RegisterHealthServer(server, grpchealth.NewServer())
			go func() { _ = server.Serve(&oneConnListener{listenTCP(t), recorded}) }()
			<-recorded.closed
			server.Stop()
			_ = conn.SetDeadline(time.Time{})
			_, end := io.Copy(io.Discard, recorded)
			return errors.Join(end, recorded.endsWithAlert(), writeSlowly(conn, "a late", "frame"))
		}},
	} {
		served := make(chan error, 1)
		runCases(t, []probeCase{{name: name, check: c.check, addr: serveTCP(t, func(conn net.Conn) { served <- c.serve(conn) })}})
		if err := <-served; err != nil {
			t.Errorf("%s: the server saw: %v", name, err)
		}
	}
}
