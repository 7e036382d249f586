package stream

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os/exec"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"example.com/fwd/bench/internal/rig"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/site"
	"example.com/fwd/internal/sys/concurrent"
)

const (
	// MessageSize is the length of a request, and of its echo.
	MessageSize = 64
	// Dialers is how many connections Connections has open at once.
	Dialers = 8
)

// RoundTrips exchanges messages on one connection for a time, and returns how long each took.
func (p *Path) RoundTrips(ctx context.Context, length time.Duration) (trips []time.Duration, err error) {
	err = p.site.Client.Do(func() error {
		conn, err := p.dial(time.Now().Add(length + timeout))
		if err != nil {
			return err
		}
		defer conn.Close()
		err = exchange(conn) // a proxy may still be connecting
		for end := time.Now().Add(length); err == nil && ctx.Err() == nil && (trips == nil || time.Now().Before(end)); {
			began := time.Now()
			err = exchange(conn)
			trips = append(trips, time.Since(began))
		}
		return errors.Join(err, ctx.Err())
	})
	return trips, err
}

// Connections opens connections for a time. It returns how many a second got
// their echo, and how many in all were refused or broken.
func (p *Path) Connections(ctx context.Context, length time.Duration) (rate float64, failed int64, err error) {
	var served, broken atomic.Int64
	end := time.Now().Add(length)
	errs := concurrent.Map(slices.Repeat([]*lab.Host{p.site.Client.Host}, Dialers), func(client *lab.Host) error {
		return client.Do(func() error {
			for ctx.Err() == nil && time.Now().Before(end) {
				if err := p.echoOnce(end); err == nil {
					served.Add(1)
				} else if time.Now().Before(end) {
					broken.Add(1)
				}
			}
			return ctx.Err()
		})
	})
	return float64(served.Load()) / length.Seconds(), broken.Load(), errors.Join(errs...)
}

// echoOnce connects, exchanges one message and closes. Like dial, it must run
// inside the client's host.
func (p *Path) echoOnce(deadline time.Time) error {
	conn, err := p.dial(deadline)
	if err != nil {
		return err
	}
	defer conn.Close()
	return exchange(conn)
}

// dial returns a connection that ends with a reset, so that its port is free at once.
func (p *Path) dial(deadline time.Time) (net.Conn, error) {
	dialer := net.Dialer{Deadline: deadline, KeepAlive: -1}
	conn, err := dialer.Dial("tcp4", p.site.VIP.Port(site.IPv4, echoPort).String())
	if err != nil {
		return nil, err
	}
	if err := errors.Join(conn.(*net.TCPConn).SetLinger(0), conn.SetDeadline(deadline)); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return conn, nil
}

var request = strings.Repeat("ping", MessageSize/4)

func exchange(conn net.Conn) error {
	var answer [MessageSize]byte
	_, err := io.WriteString(conn, request)
	if err == nil {
		_, err = io.ReadFull(conn, answer[:])
	}
	if err == nil && string(answer[:]) != request {
		err = fmt.Errorf("the echo is %q", answer)
	}
	return err
}

// Throughput has iperf3 upload for some seconds, and returns the bits a second that arrived.
func (p *Path) Throughput(ctx context.Context, seconds int) (float64, error) {
	ctx, cancel := context.WithTimeout(ctx, time.Duration(seconds)*time.Second+timeout)
	defer cancel()
	var output strings.Builder
	cmd := exec.CommandContext(ctx, "iperf3", "--json", "--client", p.site.VIP[site.IPv4].String(),
		"--port", fmt.Sprint(iperfPort), "--time", fmt.Sprint(seconds))
	cmd.Stdout = &output
	stderr, err := p.site.Client.Run(cmd)
	if errors.Is(err, exec.ErrNotFound) {
		return 0, fmt.Errorf("throughput %w: iperf3 is not installed", rig.ErrUnavailable)
	}
	var result struct {
		Error string `json:"error"`
		End   struct {
			Received struct {
				Rate float64 `json:"bits_per_second"`
			} `json:"sum_received"`
		} `json:"end"`
	}
	if err = errors.Join(err, json.Unmarshal([]byte(output.String()), &result)); err == nil && result.End.Received.Rate == 0 {
		err = errors.New("nothing arrived")
	}
	if err != nil {
		return 0, fmt.Errorf("iperf3: %w: %s%s", err, result.Error, stderr)
	}
	return result.End.Received.Rate, nil
}
