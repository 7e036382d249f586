package admin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"time"

	"example.com/fwd/internal/sys/printable"
)

// requestTimeout is long enough for a reload of the largest file.
const requestTimeout = 2 * time.Minute

// Client talks to the balancer behind a socket.
type Client struct {
	Socket string
	accept string // a media type to ask for in place of JSON
}

// Status asks for the balancer's state.
func (c Client) Status(ctx context.Context) (Status, error) {
	return call[Status](ctx, c, http.MethodGet, statusPath)
}

// Reload has the balancer read its file again, and waits for the result.
func (c Client) Reload(ctx context.Context) (ConfigState, error) {
	return call[ConfigState](ctx, c, http.MethodPost, reloadPath)
}

// Upgrade has the balancer hand over to a new process, and waits for the result.
func (c Client) Upgrade(ctx context.Context, binary string) (UpgradeResult, error) {
	return call[UpgradeResult](ctx, c, http.MethodPost, upgradePath+"?"+url.Values{"binary": {binary}}.Encode())
}

// Drain keeps new flows from a backend.
func (c Client) Drain(ctx context.Context, pool, backend string) ([]Backend, error) {
	return call[[]Backend](ctx, c, http.MethodPost, drainPath+backendQuery(pool, backend))
}

// Enable undoes Drain.
func (c Client) Enable(ctx context.Context, pool, backend string) ([]Backend, error) {
	return call[[]Backend](ctx, c, http.MethodPost, enablePath+backendQuery(pool, backend))
}

// Backends asks for the state of each of a backend's addresses.
func (c Client) Backends(ctx context.Context, pool, backend string) ([]Backend, error) {
	return call[[]Backend](ctx, c, http.MethodGet, backendsPath+backendQuery(pool, backend))
}

// PoolWarning asks whether a pool has no backend left for some clients.
func (c Client) PoolWarning(ctx context.Context, pool string) (PoolWarning, error) {
	return call[PoolWarning](ctx, c, http.MethodGet, warningPath+"?"+url.Values{"pool": {pool}}.Encode())
}

func backendQuery(pool, backend string) string {
	return "?" + url.Values{"pool": {pool}, "backend": {backend}}.Encode()
}

func call[T any](ctx context.Context, c Client, method, target string) (result T, err error) {
	body, err := c.send(ctx, method, target, requestTimeout)
	if err != nil {
		return result, err
	}
	defer body.Close()
	err = json.NewDecoder(body).Decode(&result)
	return result, err
}

// send makes a request, and returns the body of a successful response or else the server's
// error. A timeout of 0 means none.
func (c Client) send(ctx context.Context, method, target string, timeout time.Duration) (io.ReadCloser, error) {
	request, err := http.NewRequestWithContext(ctx, method, "http://fwd"+target, nil)
	if err != nil {
		return nil, err
	}
	if c.accept != "" {
		request.Header.Set("Accept", c.accept)
	}
	client := http.Client{Timeout: timeout, Transport: &http.Transport{DisableKeepAlives: true, DialContext: c.dial}}
	response, err := client.Do(request)
	if err == nil && response.StatusCode == http.StatusServiceUnavailable {
		_ = response.Body.Close()
		response, err = client.Do(request) // during an upgrade, the retry reaches the successor
	}
	if err != nil {
		return nil, c.describeError(err)
	}
	if response.StatusCode == http.StatusOK {
		return response.Body, nil
	}
	defer response.Body.Close()
	var failure errorBody
	if err := json.NewDecoder(response.Body).Decode(&failure); err != nil || failure.Error == "" {
		return nil, fmt.Errorf("%s answered %q: the fwd there is too old for this request, and has done nothing; run `fwd upgrade`, or use its own binary", c.Socket, response.Status)
	}
	return nil, printable.ParseError(failure.Error)
}

func (c Client) dial(ctx context.Context, _, _ string) (net.Conn, error) {
	return new(net.Dialer).DialContext(ctx, "unix", c.Socket)
}

func (c Client) describeError(err error) error {
	var opErr *net.OpError
	switch {
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("no permission to use %s; run as the user that fwd runs as", c.Socket)
	case errors.As(err, &opErr) && opErr.Op == "dial":
		return fmt.Errorf("fwd is not running at %s (%w); start it, or name its socket with --socket or FWD_SOCKET", c.Socket, opErr.Err)
	}
	return fmt.Errorf("no answer from fwd at %s: %w; see its log", c.Socket, errors.Unwrap(err))
}
