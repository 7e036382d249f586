// Package stream measures TCP between real kernel stacks, through a balancer
// on a two-armed site with one backend. stream.go builds the site, and client.go
// measures.
package stream

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"example.com/fwd/bench/internal/rig"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/site"
)

// HAProxy is that contender's name.
const HAProxy = "HAProxy"

const (
	echoPort, iperfPort = 5200, 5201
	timeout             = 30 * time.Second
)

// Path is a client and a backend, and one contender between them. It lasts as long as its lab.
type Path struct {
	Name string
	site *site.Site
}

// NewFwd puts the real `fwd run` on a path.
func NewFwd(ctx context.Context, l *lab.Lab, o rig.FwdOptions) (*Path, error) {
	return build(ctx, l, o.Name(), site.Options{Mode: site.Mode(o.Mode), Offload: o.Variant != rig.Workers}, func(s *site.Site) error {
		config := s.Config(site.IPv4)
		config.Services = map[string]site.Keys{"echo": s.Service("tcp", echoPort, site.IPv4), "iperf": s.Service("tcp", iperfPort, site.IPv4)}
		o.Variant.Apply(config)
		fwd, err := site.NewFwd(s.Lab, s.Balancer.Host, o.Binary)
		if err != nil {
			return err
		}
		return fwd.StartWith(ctx, config)
	})
}

// NewNftables puts a DNAT rule on a path.
func NewNftables(ctx context.Context, l *lab.Lab) (*Path, error) {
	return build(ctx, l, rig.Nftables, site.Options{Mode: site.NAT}, func(s *site.Site) error { return installDNAT(ctx, s) })
}

// NewNftablesWithoutTSO is NewNftables with frames cut to size before they reach the
// balancer, as an XDP program on its veths would have them.
func NewNftablesWithoutTSO(ctx context.Context, l *lab.Lab) (*Path, error) {
	return build(ctx, l, "nftables, no TSO", site.Options{Mode: site.NAT}, func(s *site.Site) error {
		for _, port := range s.BalancerPorts {
			output, err := port.Host.Run(exec.CommandContext(ctx, "ethtool", "-K", port.Name, "tso", "off"))
			if errors.Is(err, exec.ErrNotFound) {
				return fmt.Errorf("%w: ethtool is not installed", rig.ErrUnavailable)
			} else if err != nil {
				return fmt.Errorf("ethtool: %w: %s", err, output)
			}
		}
		return installDNAT(ctx, s)
	})
}

func installDNAT(ctx context.Context, s *site.Site) error {
	return rig.InstallDNAT(ctx, s.Balancer.Host, fmt.Sprintf("ip daddr %s dnat to %s", s.VIP[site.IPv4], s.Backends[0].Addrs[site.IPv4]))
}

// With nolinger HAProxy passes on the client's resets, and never runs out of ports.
const haproxyConfig = `global
  maxconn 256
defaults
  mode tcp
  option nolinger
  timeout connect 30s
  timeout client 30s
  timeout server 30s
listen bench
  bind %s:%d-%d
  server backend %s
`

// NewHAProxy puts HAProxy in TCP mode on a path.
func NewHAProxy(ctx context.Context, l *lab.Lab) (*Path, error) {
	return build(ctx, l, HAProxy, site.Options{Mode: site.FullNAT}, func(s *site.Site) error {
		dir, err := s.Lab.TempDir()
		if err != nil {
			return err
		}
		file := filepath.Join(dir, "haproxy.cfg")
		text := fmt.Appendf(nil, haproxyConfig, s.VIP[site.IPv4], echoPort, iperfPort, s.Backends[0].Addrs[site.IPv4])
		if err := errors.Join(os.WriteFile(file, text, 0o600), s.Balancer.AddLoopbackVIP(s.VIP)); err != nil {
			return err
		}
		_, err = s.Balancer.Start(exec.Command("haproxy", "-db", "-f", file))
		if errors.Is(err, exec.ErrNotFound) {
			return fmt.Errorf("%w: haproxy is not installed", rig.ErrUnavailable)
		}
		return err
	})
}

func build(ctx context.Context, l *lab.Lab, name string, o site.Options, install func(*site.Site) error) (_ *Path, err error) {
	p := &Path{Name: name}
	o.TwoArmed, o.Backends, o.Queues = true, 1, 1
	p.site, err = site.Build(l, o)
	if err == nil {
		err = errors.Join(p.serveEcho(), p.serveIperf(ctx), install(p.site))
	}
	if err == nil {
		err = lab.Await(ctx, timeout, func() error {
			return p.site.Client.Do(func() error { return p.echoOnce(time.Now().Add(time.Second)) })
		})
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return p, nil
}

func (p *Path) serveEcho() error {
	listener, err := p.site.Backends[0].Listen("tcp4", fmt.Sprint(":", echoPort))
	if err != nil {
		return err
	}
	p.site.Lab.OnClose(listener.Close)
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go echo(conn)
		}
	}()
	return nil
}

func echo(conn net.Conn) {
	defer conn.Close()
	var message [MessageSize]byte
	for {
		if _, err := io.ReadFull(conn, message[:]); err != nil {
			return
		}
		if _, err := conn.Write(message[:]); err != nil {
			return
		}
	}
}

func (p *Path) serveIperf(ctx context.Context) error {
	server, err := p.site.Backends[0].Start(exec.Command("iperf3", "--server", "-4", "--forceflush", "--port", fmt.Sprint(iperfPort)))
	if errors.Is(err, exec.ErrNotFound) {
		return nil // Throughput says so
	} else if err != nil {
		return err
	}
	return lab.Await(ctx, timeout, func() error {
		if !strings.Contains(server.Output(), "Server listening") {
			return fmt.Errorf("iperf3 does not listen: %s", server.Output())
		}
		return nil
	})
}
