package e2e

import (
	"crypto/tls"
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/miekg/dns"
	"github.com/vishvananda/netlink"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	grpchealth "google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"

	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

const (
	checkedHTTPSPort      = 443
	checkedGRPCPort       = 50051
	checkedSecureGRPCPort = 50052
	checkedDNSPort        = 53
)

// serveCheckedProtocols adds HTTPS, gRPC and DNS servers to a backend. They and
// its /healthz follow setHealthy. All backends have the certificate in caFile.
func (r *rig) serveCheckedProtocols(b *site.Backend) (setHealthy func(bool), caFile string) {
	var unhealthy atomic.Bool
	listen := func(port uint16) net.Listener {
		listener, err := b.Listen("tcp", r.at(b.Addrs, port).String())
		r.check(err)
		return listener
	}
	web := &httptest.Server{Listener: listen(checkedHTTPSPort), Config: &http.Server{
		ErrorLog: log.New(io.Discard, "", 0),
		Handler: http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
			if request.URL.Path == "/moved" {
				w.Header().Set("Location", "/")
				w.WriteHeader(http.StatusFound)
			} else if unhealthy.Load() {
				w.WriteHeader(http.StatusServiceUnavailable)
			}
			fmt.Fprintln(w, request.Proto, request.Host, request.TLS.ServerName, request.UserAgent(), request.URL)
		}),
	}}
	web.StartTLS()
	r.t.Cleanup(web.Close)
	caFile = filepath.Join(r.t.TempDir(), "ca.pem")
	r.check(os.WriteFile(caFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: web.Certificate().Raw}), 0o600))

	states := grpchealth.NewServer()
	for port, server := range map[uint16]*grpc.Server{
		checkedGRPCPort:       grpc.NewServer(),
		checkedSecureGRPCPort: grpc.NewServer(grpc.Creds(credentials.NewTLS(&tls.Config{Certificates: web.TLS.Certificates}))),
	} {
		healthpb.RegisterHealthServer(server, states)
		listener := listen(port)
		go func() { _ = server.Serve(listener) }()
		r.t.Cleanup(server.Stop)
	}
	serveDNS(r.t, b.Host, r.at(b.Addrs, checkedDNSPort), func(question dns.Question, reply *dns.Msg) {
		if unhealthy.Load() {
			reply.Rcode = dns.RcodeServerFailure
		} else if question.Name != "zone.test." || question.Qtype != dns.TypeSOA {
			reply.Rcode = dns.RcodeNameError
		}
	})
	return func(healthy bool) {
		b.Server.SetHealthy(healthy)
		unhealthy.Store(!healthy)
		if healthy {
			states.Resume()
		} else {
			states.Shutdown()
		}
	}, caFile
}

func TestEveryHealthCheckTypeDetectsFailureAndRecovery(t *testing.T) {
	eachModeOnce(t, natModes, 2, func(t *testing.T, r *rig) {
		checked := r.Backends[0]
		setHealthy, ca := r.serveCheckedProtocols(checked)
		r.serveCheckedProtocols(r.Backends[1])
		// Each check has two expected reasons: for a server that reports itself
		// unhealthy, and for one whose HTTP and echo ports are closed. An empty
		// reason means that the check passes.
		checks := []struct {
			kind              string
			keys              site.Keys
			unhealthy, killed string
		}{
			{"tcp", nil, "", "refused"},
			{"path", nil, "", "nothing listens"},
			{"udp", site.Keys{"port": backend.EchoPort, "send": "ping", "expect": "ping"}, "", "refused"},
			{"http", site.Keys{"path": "/healthz", "expect_body": "^ok"}, "503", "refused"},
			{"https", site.Keys{
				"port": checkedHTTPSPort, "ca_file": ca, "host": "shop.test", "sni": "example.com", "path": "/ready?deep=1",
				"expect_body": `^HTTP/1\.1 shop\.test example\.com fwd-health /ready\?deep=1`,
			}, "503", ""},
			{"grpc", site.Keys{"port": checkedGRPCPort}, "NOT_SERVING", ""},
			{"grpc", site.Keys{"port": checkedSecureGRPCPort, "tls": true, "ca_file": ca, "sni": "example.com"}, "NOT_SERVING", ""},
			{"dns", site.Keys{"port": checkedDNSPort, "query": "zone.test", "query_type": "SOA"}, "SERVFAIL", ""},
		}
		name := func(i int) string { return fmt.Sprint(checks[i].kind, i) }
		vip := func(i int) netip.AddrPort { return r.at(r.VIP, uint16(9000+i)) }
		for i, c := range checks {
			check := quickCheck(c.kind, c.keys)
			check["interval"], check["timeout"], check["fall"] = "250ms", "5s", 1
			r.config.Pools[name(i)] = site.Keys{"policy": "round_robin", "passive": false, "health": check, "backends": []string{
				r.at(checked.Addrs, backend.HTTPPort).String(), r.at(r.Backends[1].Addrs, backend.HTTPPort).String(),
			}}
			r.config.Services[name(i)] = site.Keys{"listen": vip(i).String(), "mode": string(r.Mode), "pool": name(i)}
		}
		expect := func(i int, reason string, listening bool) {
			t.Helper()
			r.awaitCheckResult(name(i), reason)
			if reason == "" && !listening {
				return
			}
			labtest.Eventually(t, func() error {
				counts, err := r.client.CountByBackend(t.Context(), vip(i), 4)
				if err == nil && (counts[checked.Name] > 0) != (reason == "") {
					return fmt.Errorf("pool %s sent connections to %v", name(i), counts)
				}
				return err
			})
		}
		r.start()
		for i := range checks {
			expect(i, "", true)
		}
		setHealthy(false)
		for i, c := range checks {
			expect(i, c.unhealthy, true)
		}
		setHealthy(true)
		checked.Server.Kill()
		for i, c := range checks {
			expect(i, c.killed, false)
		}
		r.check(checked.Server.Start())
		for i := range checks {
			expect(i, "", true)
		}
	})
}

func TestHealthCheckSettingsAreEnforced(t *testing.T) {
	r := newPoolRig(t, site.NAT, site.IPv4, 1)
	_, ca := r.serveCheckedProtocols(r.Backends[0])
	checks := []struct {
		kind   string
		port   int
		keys   site.Keys
		reason string
	}{
		{"http", backend.HTTPPort, site.Keys{"path": "/absent"}, "404"},
		{"http", backend.HTTPPort, site.Keys{"path": "/absent", "expect_status": "4xx"}, ""},
		{"http", backend.HTTPPort, site.Keys{"path": "/healthz", "expect_body": "^ready"}, "body"},
		{"https", checkedHTTPSPort, site.Keys{"sni": "example.com"}, "x509"},
		{"https", checkedHTTPSPort, site.Keys{"sni": "other.test", "ca_file": ca}, "x509"},
		{"https", checkedHTTPSPort, site.Keys{"host": "example.com", "ca_file": ca}, ""},
		{"https", checkedHTTPSPort, site.Keys{"skip_verify": true}, ""},
		{"https", checkedHTTPSPort, site.Keys{"skip_verify": true, "path": "/moved", "expect_status": 200}, "302"},
		{"grpc", checkedGRPCPort, site.Keys{"service": "absent"}, "NotFound"},
		{"udp", backend.EchoPort, site.Keys{"send": "ping", "expect": "pong"}, "does not contain"},
		{"udp", backend.EchoPort, site.Keys{"send_hex": "00ff", "expect_hex": "0a00ff"}, ""},
		{"dns", checkedDNSPort, site.Keys{"query": "other.test"}, "NXDOMAIN"},
	}
	for i, c := range checks {
		check := quickCheck(c.kind, c.keys)
		check["port"], check["interval"], check["timeout"] = c.port, "2s", "10s"
		r.config.Pools[fmt.Sprint(c.kind, i)] = site.Keys{"backends": r.backendName(r.Backends[0]), "health": check}
	}
	r.start()
	for i, c := range checks {
		r.awaitCheckResult(fmt.Sprint(c.kind, i), c.reason)
	}
}

func TestPathCheckPassesAndFailsInEveryMode(t *testing.T) {
	eachModeOnce(t, site.Modes, 2, func(_ *testing.T, r *rig) {
		r.pool()["health"] = quickCheck("path", site.Keys{"send": "ping", "expect": "ping", "timeout": "5s"})
		r.startAndAwaitChecks()
		r.Backends[0].Server.Kill()
		r.awaitCheckResult(site.Pool, "nothing listens")
		r.awaitServing(r.Backends[1])
		r.check(r.Backends[0].Server.Start())
		r.awaitServing(r.Backends...)
	})
}

func TestPathCheckFindsADSRBackendWithoutTheVIP(t *testing.T) {
	each(t, []site.Mode{site.DSR}, site.Options{Backends: 2}, func(t *testing.T, r *rig) {
		broken, vip := r.Backends[0], r.VIP.HostPrefixes()[r.family]
		address, err := netlink.ParseAddr(vip.String())
		r.check(err)
		r.check(broken.WithLink("lo", func(link netlink.Link) error { return netlink.AddrDel(link, address) }))
		r.config.Pools["direct"] = site.Keys{"backends": r.backendName(broken), "health": healthzCheck()}
		r.pool()["policy"], r.pool()["health"] = "round_robin", quickCheck("path", site.Keys{"send": "ping"})
		r.start()

		r.awaitCheckResult("direct", "")
		r.awaitCheckResult(site.Pool, "no answer for")
		if reason := r.backendStatus(broken).LastCheck.Reason; !slices.ContainsFunc([]string{r.web().String(), r.echo().String()}, func(listener string) bool {
			return strings.Contains(reason, listener)
		}) {
			t.Errorf("the reason %q does not name the missing VIP", reason)
		}
		r.awaitServing(r.Backends[1])
		r.check(broken.AddAddress("lo", vip))
		r.awaitServing(r.Backends...)
	})
}
