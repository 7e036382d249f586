package health

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"io"
	"log"
	"net"
	"net/http"
	"testing"

	"github.com/pires/go-proxyproto"
	"google.golang.org/grpc"
	grpchealth "google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"

	"example.com/fwd/internal/config"
)

func demandingHeader(t *testing.T) net.Listener {
	return &proxyproto.Listener{
		Listener:   listenTCP(t),
		ConnPolicy: func(proxyproto.ConnPolicyOptions) (proxyproto.Policy, error) { return proxyproto.REQUIRE, nil },
	}
}

// echoAfterHeader answers a datagram with what follows its LOCAL header.
func echoAfterHeader(conn net.PacketConn) {
	buffer := make([]byte, 1500)
	for n, from, err := conn.ReadFrom(buffer); err == nil; n, from, err = conn.ReadFrom(buffer) {
		reply, rest := []byte("no header"), bufio.NewReader(bytes.NewReader(buffer[:n]))
		if header, err := proxyproto.Read(rest); err == nil && header.Command.IsLocal() {
			reply, _ = io.ReadAll(rest)
		}
		_, _ = conn.WriteTo(reply, from)
	}
}

func TestServersThatDemandAProxyHeader(t *testing.T) {
	site, ca := secureSite(t)
	plain, secure, calls, echo := demandingHeader(t), demandingHeader(t), demandingHeader(t), listenUDP(t)
	web, rpc := &http.Server{Handler: testSite(), ErrorLog: log.New(io.Discard, "", 0)}, grpc.NewServer()
	healthpb.RegisterHealthServer(rpc, grpchealth.NewServer())
	defer web.Close()
	defer rpc.Stop()
	go func() { _ = web.Serve(plain) }()
	go func() { _ = web.Serve(tls.NewListener(secure, &tls.Config{Certificates: site.TLS.Certificates})) }()
	go func() { _ = rpc.Serve(calls) }()
	go echoAfterHeader(echo)

	for addr, check := range map[net.Addr]config.Health{
		plain.Addr():     {Type: config.HealthHTTP, Path: "/echo"},
		secure.Addr():    {Type: config.HealthHTTPS, Path: "/echo", CA: ca},
		calls.Addr():     {Type: config.HealthGRPC},
		echo.LocalAddr(): {Type: config.HealthUDP, Send: []byte("ping"), Expect: []byte("ping")},
	} {
		without := probeCase{name: string(check.Type) + " without", check: check, addr: addr, outcome: Answered}
		check.ProxyProtocol = true
		runCases(t, []probeCase{without, {name: string(check.Type) + " with", check: check, addr: addr}})
	}
}
