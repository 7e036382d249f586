package health

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"io"
	"net"
	"net/netip"
	"strings"
	"time"

	"example.com/fwd/internal/config"
)

// localProxyHeader is the PROXY protocol's version 2 header with the command LOCAL
// and no addresses, which section 2.2 of its specification provides for checks.
const localProxyHeader = "\r\n\r\n\x00\r\nQUIT\n" + "\x20\x00\x00\x00"

// Target is where a probe goes.
type Target struct {
	Addr netip.AddrPort
	// Host is the DNS name that Addr came from, if any. It is the default for
	// the Host header and the TLS server name.
	Host string
}

func (t Target) authority() string {
	return cmp.Or(strings.TrimSuffix(t.Host, "."), t.Addr.String())
}

// Prober makes the probes of one pool's check, each on a fresh connection.
type Prober struct {
	check *config.Health
	roots *x509.CertPool // nil: the system's
}

// NewProber prepares a check of any type except path, which the packet tier sends.
func NewProber(check *config.Health) *Prober {
	return &Prober{check, config.CertPool(check.CA)}
}

// For returns the probe of one target.
func (p *Prober) For(target Target) Probe {
	return func(ctx context.Context) error {
		network := "tcp"
		if p.check.Type == config.HealthUDP || p.check.Type == config.HealthDNS {
			network = "udp"
		}
		dialer := net.Dialer{KeepAlive: -1}
		conn, err := dialer.DialContext(ctx, network, target.Addr.String())
		if err != nil {
			return connectError(err)
		}
		defer conn.Close()
		defer context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })()
		if network == "tcp" && p.check.ProxyProtocol {
			if _, err := io.WriteString(conn, localProxyHeader); err != nil {
				return exchangeError("PROXY header", err)
			}
		}
		tracked := &trackingConn{Conn: conn}
		return tracked.classify(p.runCheck(ctx, tracked, target))
	}
}

func (p *Prober) runCheck(ctx context.Context, conn net.Conn, target Target) error {
	switch p.check.Type {
	case config.HealthTCP:
		return nil
	case config.HealthHTTP, config.HealthHTTPS:
		return p.checkHTTP(conn, target)
	case config.HealthGRPC:
		return p.checkGRPC(ctx, conn, target)
	case config.HealthUDP:
		return p.checkUDP(conn)
	case config.HealthDNS:
		return p.checkDNS(conn)
	}
	return probeError{"a " + string(p.check.Type) + " check cannot be sent from a socket", ErrInconclusive}
}

func (p *Prober) tlsConfig() *tls.Config {
	return &tls.Config{RootCAs: p.roots, InsecureSkipVerify: p.check.SkipVerify}
}
