package health

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"sync"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/sys/concurrent"
	"example.com/fwd/internal/sys/panics"
)

// localProxyHeader is the PROXY protocol's version 2 header with the command LOCAL
// and no addresses, which section 2.2 of its specification provides for checks.
const localProxyHeader = "\r\n\r\n\x00\r\nQUIT\n" + "\x20\x00\x00\x00"

// target is where a probe goes.
type target struct {
	addr netip.AddrPort
	// host is the DNS name that addr came from, if any. It is the default for
	// the Host header and the TLS server name.
	host string
}

func (t target) authority() string {
	return cmp.Or(strings.TrimSuffix(t.host, "."), t.addr.String())
}

// Prober makes the probes of one pool's check, each on a fresh connection.
type Prober struct {
	check   *config.Health
	tls     clientTLS
	closing sync.WaitGroup
}

// NewProber prepares a check of any type except path, which the packet tier sends.
func NewProber(check *config.Health) *Prober {
	return &Prober{check: check, tls: newClientTLS(check)}
}

var connector = NewProber(&config.Health{Type: config.HealthTCP})

// Connect returns a probe that only opens a TCP connection.
func Connect(to netip.AddrPort) Probe { return connector.For(to, "") }

// For returns the probe of one backend. Its port is 0 unless it has its own, and host is the
// DNS name that its address came from, if any.
func (p *Prober) For(backend netip.AddrPort, host string) Probe {
	at := func(port uint16) target { return target{netip.AddrPortFrom(backend.Addr(), port), host} }
	return func(ctx context.Context) error {
		switch ports := p.check.Ports; {
		case len(ports) > 1:
			return All(concurrent.Map(ports, func(port uint16) error {
				return atPort(port, panics.Try(func() error { return p.probe(ctx, at(port)) }))
			}))
		case len(ports) == 1:
			return p.probe(ctx, at(ports[0]))
		case backend.Port() != 0:
			return p.probe(ctx, at(backend.Port()))
		case p.check.ServicePort == 0:
			return probeError{"no port to check: set health.port", ErrInconclusive}
		case p.check.ServicePortInRange:
			return p.probeRange(ctx, at(p.check.ServicePort))
		}
		return p.probe(ctx, at(p.check.ServicePort))
	}
}

// atPort adds the port to a failure's reason.
func atPort(port uint16, err error) error {
	if timedOut(err) {
		err = errors.New("no answer in time")
	}
	if err != nil {
		return fmt.Errorf("port %d: %w", port, err)
	}
	return nil
}

// probeRange checks a port that need not be open. It fails only if a server there
// answers wrongly, or if the host is gone.
func (p *Prober) probeRange(ctx context.Context, to target) error {
	if p.onlyConnects() || p.check.SilencePasses {
		// The port could only pass, and it may be waiting for one client's connection.
		return ProbeHost(ctx, to.addr.Addr())
	}
	return UnlessHostIsGone(ctx, to.addr.Addr(), func(ctx context.Context) error {
		switch err := p.probe(ctx, to); {
		case errors.Is(err, errPortClosed):
			return nil
		case err == nil, errors.Is(err, ErrRefused), errors.Is(err, ErrInconclusive):
			return err
		}
		return ErrQuiet
	})
}

func (p *Prober) onlyConnects() bool {
	return p.check.Type == config.HealthTCP && len(p.check.Send)+len(p.check.Expect) == 0
}

func (p *Prober) probe(ctx context.Context, to target) error {
	if p.check.SilencePasses {
		return watchFor(to.addr).probe(ctx, p.datagram(p.check.Send))
	}
	network := "tcp"
	if p.check.OverUDP() {
		network = "udp"
	}
	dialer := net.Dialer{KeepAlive: -1}
	conn, err := dialer.DialContext(ctx, network, to.addr.String())
	if err != nil {
		return connectError(err)
	}
	s := &session{Conn: conn}
	stop := context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })
	defer func() {
		if inTime := stop(); inTime && network == "tcp" {
			p.closing.Go(panics.Contained(s.finish))
		} else {
			_ = conn.Close()
		}
	}()
	if network == "tcp" && p.check.ProxyProtocol {
		if _, err := io.WriteString(conn, localProxyHeader); err != nil {
			return exchangeError("PROXY header", err)
		}
	}
	return s.classify(p.runCheck(ctx, s, to))
}

// Wait returns once the connections of the finished probes are closed.
func (p *Prober) Wait() { p.closing.Wait() }

func (p *Prober) runCheck(ctx context.Context, s *session, to target) error {
	switch p.check.Type {
	case config.HealthTCP:
		return p.checkTCP(s)
	case config.HealthHTTP, config.HealthHTTPS:
		return p.checkHTTP(s, to)
	case config.HealthGRPC:
		return p.checkGRPC(ctx, s, to)
	case config.HealthUDP:
		return p.checkUDP(s)
	case config.HealthDNS:
		return p.checkDNS(s)
	}
	return probeError{"a " + string(p.check.Type) + " check cannot be sent from a socket", ErrInconclusive}
}
