// Package web measures HTTP proxies on the loopback of a network namespace. Start
// reading at Testbed in web.go.
package web

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"example.com/fwd/bench/internal/rig"
	"example.com/fwd/internal/lab"
)

// Testbed is a host on which proxies, their backends and their clients run.
type Testbed struct {
	*lab.Lab
	host        *lab.Host
	cpus        rig.CPUs
	fwd         string
	dir         string
	certificate string // a file; that of its key has keySuffix too, as HAProxy expects
	lastPort    int
}

const keySuffix = ".key"

// NewTestbed returns an empty testbed in a lab.
func NewTestbed(ctx context.Context, l *lab.Lab, cpus rig.CPUs, fwd string) (s *Testbed, err error) {
	s = &Testbed{Lab: l, cpus: cpus, fwd: fwd, lastPort: 8000}
	s.dir, err = s.TempDir()
	if err != nil {
		return s, err
	}
	s.host, err = s.AddHost("web")
	if err != nil {
		return s, err
	}
	s.certificate = filepath.Join(s.dir, "certificate")
	cmd, err := pinned(ctx, cpus.Secondary, "openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes",
		"-subj", "/CN=bench", "-addext", "subjectAltName=DNS:bench", "-out", s.certificate, "-keyout", s.certificate+keySuffix)
	if err == nil {
		_, err = s.host.Run(cmd)
	}
	return s, err
}

// Server is a process that listens on the testbed.
type Server struct {
	Name    string
	address string
	process *lab.Process
}

func (s *Testbed) newAddress() string {
	s.lastPort++
	return "127.0.0.1:" + strconv.Itoa(s.lastPort)
}

// startHandler starts a server in this process.
func (s *Testbed) startHandler(handler http.HandlerFunc) (*Server, error) {
	listener, err := s.host.Listen("tcp", s.newAddress())
	if err != nil {
		return nil, err
	}
	server := &http.Server{Handler: handler}
	s.OnClose(server.Close)
	go func() { _ = server.Serve(listener) }() // until it is closed
	return &Server{address: listener.Addr().String()}, nil
}

// pinned returns a command that taskset confines to one CPU.
func pinned(ctx context.Context, cpu int, words ...string) (*exec.Cmd, error) {
	for _, program := range []string{"taskset", words[0]} {
		if _, err := exec.LookPath(program); err != nil {
			return nil, fmt.Errorf("%w: %s is not installed", rig.ErrUnavailable, program)
		}
	}
	return exec.CommandContext(ctx, "taskset", append([]string{"-c", strconv.Itoa(cpu)}, words...)...), nil
}

// start writes text to a file, runs a command with that file as its last argument,
// and waits until it listens.
func (s *Testbed) start(ctx context.Context, name, address string, cpu int, text string, words ...string) (*Server, error) {
	file := filepath.Join(s.dir, address+".conf")
	if err := os.WriteFile(file, []byte(text), 0o600); err != nil {
		return nil, err
	}
	cmd, err := pinned(ctx, cpu, append(words, file)...)
	if err != nil {
		return nil, err
	}
	server := &Server{Name: name, address: address}
	server.process, err = s.host.Start(cmd)
	if err != nil {
		return nil, err
	}
	err = lab.Await(ctx, 20*time.Second, func() error {
		conn, err := s.host.Dial(ctx, "tcp", address)
		if err != nil {
			return fmt.Errorf("%s: %w\n%s", name, err, server.process.Output())
		}
		return conn.Close()
	})
	return server, err
}

// cpuTime is what all of the process's threads have used, in the kernel too.
func (s *Server) cpuTime() (time.Duration, error) {
	const schedulerClock = 2 // as clock_getcpuclockid(3) makes the ID
	var now unix.Timespec
	err := unix.ClockGettime(int32(^s.process.PID()<<3|schedulerClock), &now)
	return time.Duration(now.Nano()), err
}
