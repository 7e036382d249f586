package admin

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"syscall"
	"time"

	"example.com/fwd/internal/sys/process"
)

const (
	stopPath = "/v1/stop"
	// stopAttempts covers a process that ends or hands over just as it is asked.
	stopAttempts = 3
	// socketPollInterval paces the wait for a process that cannot be watched.
	socketPollInterval = 50 * time.Millisecond
)

// StopResult names the process that was told to stop.
type StopResult struct {
	PID int `json:"pid"`
	// SuccessorPID is set if an upgrade was too far on to be cancelled. That process stops too.
	SuccessorPID int `json:"successor_pid,omitempty"`
}

var errNoRoute = errors.New("no such route")

// Stop has the balancer stop cleanly, and waits until it has exited.
func (c Client) Stop(ctx context.Context) (result StopResult, err error) {
	var pids []int
	for range stopAttempts {
		result, pids, err = c.orderStop(ctx)
		if err == nil || isDialError(err) || ctx.Err() != nil {
			break
		}
	}
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return result, fmt.Errorf("fwd is not running at %s, so nothing was stopped; if it has another socket, name that with --socket or FWD_SOCKET", c.Socket)
	case errors.Is(err, syscall.ECONNREFUSED):
		return result, fmt.Errorf("fwd is not running at %s, but it did not stop cleanly; `fwd cleanup` removes what it left", c.Socket)
	case errors.Is(err, fs.ErrPermission) && isDialError(err):
		return result, c.describeError(err)
	case err != nil:
		return result, fmt.Errorf("cannot stop fwd at %s: %w; send it SIGTERM", c.Socket, err)
	}
	return result, c.awaitExit(ctx, pids)
}

// orderStop returns the processes that are stopping, as far as they can be seen from here.
// In a container, the PIDs that fwd knows are not this process's.
func (c Client) orderStop(ctx context.Context) (result StopResult, pids []int, err error) {
	sender, err := c.askWho(ctx, http.MethodPost, stopPath, &result)
	switch {
	case errors.Is(err, errNoRoute):
		return c.terminate(ctx)
	case err != nil || sender == 0:
		return result, nil, err
	case sender == result.PID && result.SuccessorPID != 0:
		return result, []int{sender, result.SuccessorPID}, nil
	}
	return result, []int{sender}, nil
}

// terminate stops the first release, which lacks the route. That drops a signal during an
// upgrade, but it also holds back the status until the upgrade has ended.
func (c Client) terminate(ctx context.Context) (result StopResult, pids []int, err error) {
	sender, err := c.askWho(ctx, http.MethodGet, statusPath, &result)
	if err != nil {
		return result, nil, err
	} else if sender == 0 {
		return result, nil, errors.New("it is an old release in another PID namespace")
	}
	p, err := process.Open(sender)
	if err != nil {
		return result, nil, err
	}
	return result, []int{sender}, p.Signal(syscall.SIGTERM)
}

// askWho makes a request, and returns the process that answered it.
func (c Client) askWho(ctx context.Context, method, path string, result *StopResult) (sender int, err error) {
	request, err := http.NewRequestWithContext(ctx, method, "http://fwd"+path, nil)
	if err != nil {
		return 0, err
	}
	dialed, err := c.dial(ctx, "", "")
	if err != nil {
		return 0, err
	}
	conn := dialed.(*net.UnixConn)
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if err := errors.Join(conn.SetDeadline(time.Now().Add(requestTimeout)), process.RecordSenders(conn), request.Write(conn)); err != nil {
		return 0, err
	}
	sender, err = process.Sender(conn)
	if err != nil {
		return 0, err
	}
	response, err := http.ReadResponse(bufio.NewReader(conn), request)
	if err != nil {
		return 0, err
	}
	defer response.Body.Close()
	switch response.StatusCode {
	case http.StatusOK:
		return sender, json.NewDecoder(response.Body).Decode(result)
	case http.StatusNotFound, http.StatusMethodNotAllowed:
		return sender, errNoRoute
	}
	return sender, fmt.Errorf("it answered %q", response.Status)
}

// awaitExit waits for the processes, or without any for the socket to close. A clean stop
// removes the socket last.
func (c Client) awaitExit(ctx context.Context, pids []int) error {
	for _, pid := range pids {
		p, err := process.Open(pid)
		if err != nil {
			return err
		}
		select {
		case <-p.Done():
		case <-ctx.Done():
		}
	}
	for ctx.Err() == nil {
		conn, err := c.dial(ctx, "", "")
		if errors.Is(err, syscall.ECONNREFUSED) && len(pids) > 0 {
			return errors.New("fwd died before it had stopped; see its log, and have `fwd cleanup` remove what it left")
		} else if err != nil {
			return ctx.Err()
		}
		_ = conn.Close()
		if len(pids) > 0 {
			return nil // its supervisor has started another
		}
		time.Sleep(socketPollInterval)
	}
	return errors.New("interrupted while fwd is still stopping")
}

func isDialError(err error) bool {
	failure, ok := errors.AsType[*net.OpError](err)
	return ok && failure.Op == "dial"
}
