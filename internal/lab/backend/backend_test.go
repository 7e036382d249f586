package backend_test

import (
	"errors"
	"net/netip"
	"syscall"
	"testing"

	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
)

var (
	web  = netip.MustParseAddrPort("127.0.0.1:80")
	echo = netip.MustParseAddrPort("127.0.0.1:7")
)

func start(t *testing.T) (*backend.Server, backend.Client) {
	t.Helper()
	host := labtest.Host(t, labtest.New(t), "one")
	server := backend.NewServer(host)
	labtest.Check(t, server.Start())
	t.Cleanup(server.Kill)
	return server, backend.Client{Host: host}
}

func TestEchoReportsBothAddresses(t *testing.T) {
	_, client := start(t)
	for _, network := range []string{"tcp", "udp"} {
		for _, address := range []string{"127.0.0.9:7", "[::1]:7007"} {
			to := netip.MustParseAddrPort(address)
			flow, err := client.Open(t.Context(), network, to)
			labtest.Check(t, err)
			labtest.Check(t, flow.Echo())
			if want := (backend.Identity{Name: "one", Client: flow.Local(), Server: to}); flow.Identity != want {
				t.Errorf("%s: got %s, want %s", network, flow.Identity, want)
			}
			flow.Close()
		}
	}
}

func TestVerifyHashDetectsOtherContent(t *testing.T) {
	_, client := start(t)
	_, err := client.Upload(t.Context(), web, 1, 1000)
	labtest.Check(t, err)
	sum, err := backend.Hash(backend.Content(1, 1000))
	labtest.Check(t, err)
	if backend.VerifyHash(sum, 2, 1000) == nil || backend.VerifyHash(sum, 1, 999) == nil {
		t.Error("another seed or size passed for the same content")
	}
}

func TestKillResetsAndStartResumes(t *testing.T) {
	server, client := start(t)
	flow, err := client.Open(t.Context(), "tcp", echo)
	labtest.Check(t, err)
	defer flow.Close()
	server.Kill()
	if err := flow.Echo(); !errors.Is(err, syscall.ECONNRESET) {
		t.Errorf("echo after Kill: %v, want a reset", err)
	}
	labtest.Check(t, server.Start())
	_, err = client.Identify(t.Context(), web)
	labtest.Check(t, err)
}
