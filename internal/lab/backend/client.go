package backend

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"syscall"
	"time"

	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/sys/sockopt"
)

// Client talks to servers from a host. Every call makes a new connection.
type Client struct {
	Host *lab.Host
	// Source fixes the client's address or port; zero leaves both to the kernel.
	Source netip.AddrPort
	// Timeout bounds connecting, Identify and each echo; zero means ten seconds.
	Timeout time.Duration
}

func (c Client) timeout() time.Duration {
	return cmp.Or(c.Timeout, 10*time.Second)
}

// Dial opens a "tcp" or "udp" socket that sends no keep-alive probes.
func (c Client) Dial(ctx context.Context, network string, to netip.AddrPort) (net.Conn, error) {
	dialer := &net.Dialer{Timeout: c.timeout(), KeepAlive: -1, LocalAddr: net.TCPAddrFromAddrPort(c.Source)}
	if network == "udp" {
		dialer.LocalAddr = net.UDPAddrFromAddrPort(c.Source)
	}
	if c.Source.Port() != 0 { // its last connection may be in TIME_WAIT
		dialer.Control = func(_, _ string, raw syscall.RawConn) error {
			return sockopt.SetRaw(raw, syscall.SOL_SOCKET, syscall.SO_REUSEADDR, 1)
		}
	}
	for deadline := time.Now().Add(c.timeout()); ; time.Sleep(time.Millisecond) {
		conn, err := c.Host.DialWith(ctx, dialer, network, to.String())
		// A fixed port is taken until its last connection has finished closing.
		if c.Source.Port() == 0 || !errors.Is(err, syscall.EADDRNOTAVAIL) || time.Now().After(deadline) {
			return conn, err
		}
	}
}

// request returns the body of a successful answer, which the caller closes.
func (c Client) request(ctx context.Context, method string, to netip.AddrPort, path string, body io.Reader) (Identity, io.ReadCloser, error) {
	request, err := http.NewRequestWithContext(ctx, method, "http://"+to.String()+path, body)
	if err != nil {
		return Identity{}, nil, err
	}
	transport := http.Transport{
		DisableKeepAlives: true,
		DialContext:       func(context.Context, string, string) (net.Conn, error) { return c.Dial(ctx, "tcp", to) },
	}
	response, err := transport.RoundTrip(request)
	if err != nil {
		return Identity{}, nil, fmt.Errorf("%s %s: %w", method, request.URL, err)
	}
	id, err := parseIdentity(response.Header.Get(identityHeader))
	if response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s %s: %s", method, request.URL, response.Status)
	}
	if err != nil {
		response.Body.Close()
		return id, nil, err
	}
	return id, response.Body, nil
}

// Identify makes one HTTP request and returns the identity of the server that answered.
func (c Client) Identify(ctx context.Context, to netip.AddrPort) (Identity, error) {
	ctx, cancel := context.WithTimeout(ctx, c.timeout())
	defer cancel()
	id, body, err := c.request(ctx, http.MethodGet, to, "/", nil)
	if err != nil {
		return id, err
	}
	defer body.Close()
	_, err = io.Copy(io.Discard, body)
	return id, err
}

// CountByBackend makes n requests, one after the other, and counts them by backend.
func (c Client) CountByBackend(ctx context.Context, to netip.AddrPort, n int) (map[string]int, error) {
	counts := map[string]int{}
	for i := range n {
		id, err := c.Identify(ctx, to)
		if err != nil {
			return counts, fmt.Errorf("request %d of %d: %w", i+1, n, err)
		}
		counts[id.Name]++
	}
	return counts, nil
}

// Upload sends a seed's Content, and checks the hash that the server computed of it.
func (c Client) Upload(ctx context.Context, to netip.AddrPort, seed uint64, size int64) (Identity, error) {
	id, body, err := c.request(ctx, http.MethodPost, to, "/upload", Content(seed, size))
	if err != nil {
		return id, err
	}
	defer body.Close()
	sum, err := io.ReadAll(body)
	if err != nil {
		return id, err
	}
	return id, VerifyHash(string(sum), seed, size)
}

// VerifyHash fails unless sum is the Hash of a seed's Content.
func VerifyHash(sum string, seed uint64, size int64) error {
	want, err := Hash(Content(seed, size))
	if err == nil && sum != want {
		return fmt.Errorf("the %d bytes arrived with SHA-256 %s, but left with %s", size, sum, want)
	}
	return err
}
