package health

import (
	"crypto/tls"
	"io"
	"log"
	"net/http"
	"os"
	"regexp"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	grpchealth "google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/lab/pki"
)

func TestClientCertificatesAndThePoolsTLS(t *testing.T) {
	read := func(path string) []byte {
		data, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		return data
	}
	authority, stranger := pki.New(t), pki.New(t)
	client, unknown := authority.Issue("client"), stranger.Issue("client")
	mutual := &tls.Config{Certificates: []tls.Certificate{authority.Issue("app.test", "other.test").Certificate}, ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: authority.Roots}
	pages, calls := listenTCP(t), listenTCP(t)
	web, rpc := &http.Server{Handler: testSite(), ErrorLog: log.New(io.Discard, "", 0)}, grpc.NewServer(grpc.Creds(credentials.NewTLS(mutual)))
	healthpb.RegisterHealthServer(rpc, grpchealth.NewServer())
	defer web.Close()
	defer rpc.Stop()
	go func() { _ = web.Serve(tls.NewListener(pages, mutual)) }()
	go func() { _ = rpc.Serve(calls) }()

	ca, cert, key := read(authority.CertFile), read(client.CertFile), read(client.KeyFile)
	pool := &config.ClientTLS{CA: ca, SNI: "app.test", Cert: cert, Key: key}
	lax := &config.ClientTLS{SkipVerify: true, Cert: cert, Key: key}
	for _, c := range []probeCase{
		{name: "no certificate", check: config.Health{SkipVerify: true}, outcome: Answered},
		{name: "its own", check: config.Health{SkipVerify: true, Cert: cert, Key: key}},
		{name: "all from the pool", check: config.Health{PoolTLS: pool, ExpectBody: regexp.MustCompile("sni=app.test")}},
		{name: "its own before the pool's", check: config.Health{PoolTLS: pool, Cert: read(unknown.CertFile), Key: read(unknown.KeyFile)}, outcome: Answered},
		{name: "its own authority", check: config.Health{PoolTLS: pool, CA: read(stranger.CertFile)}, outcome: Answered, reason: "x509"},
		{name: "its own name", check: config.Health{PoolTLS: pool, SNI: "wrong.test"}, outcome: Answered, reason: "x509"},
		{name: "the pool's name is wrong", check: config.Health{PoolTLS: &config.ClientTLS{CA: ca, SNI: "wrong.test"}}, outcome: Answered, reason: "x509"},
		{name: "valid without the pool", host: "other.test", check: config.Health{
			CA: ca, PoolTLS: &config.ClientTLS{SNI: "wrong.test", Cert: cert, Key: key}, ExpectBody: regexp.MustCompile("sni=other.test"),
		}},
		{name: "the pool verifies nothing", check: config.Health{PoolTLS: lax}},
		{name: "stricter than the pool", check: config.Health{PoolTLS: lax, CA: read(stranger.CertFile)}, outcome: Answered, reason: "x509"},
	} {
		https, call := c, c
		https.name, https.addr, https.check.Type, https.check.Path = "https/"+c.name, pages.Addr(), config.HealthHTTPS, "/echo"
		call.name, call.addr, call.check.Type, call.check.TLS = "grpc/"+c.name, calls.Addr(), config.HealthGRPC, true
		runCases(t, []probeCase{https, call})
	}
}
