package e2e

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"testing"

	"github.com/pires/go-proxyproto"

	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/site"
)

// serveProxiedEcho starts an echo server that greets with the addresses in the
// PROXY header. The channel has its end of each connection.
func (r *rig) serveProxiedEcho(b *site.Backend) <-chan net.Conn {
	listener, err := b.Listen("tcp", r.at(b.Addrs, proxiedEchoPort).String())
	r.check(err)
	r.t.Cleanup(func() { listener.Close() })
	accepted := make(chan net.Conn, 8)
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			accepted <- conn
			go func() {
				defer conn.Close()
				stream := bufio.NewReader(conn)
				if header, err := proxyproto.Read(stream); err == nil {
					client, vip, _ := header.TCPAddrs()
					fmt.Fprintln(conn, backend.Identity{Name: b.Name, Client: client.AddrPort(), Server: vip.AddrPort()})
					_, _ = io.Copy(conn, stream) // the client notices what is missing
				}
			}()
		}
	}()
	return accepted
}

func TestOffloadWithProxyHeaderSYNProxyAndRestarts(t *testing.T) {
	r := newCombinedRig(t, site.FullNAT, site.IPv4, 1)
	server, synProxied := r.Backends[0], r.at(r.OnLinkVIP, backend.EchoPort)
	accepted, address := r.serveProxiedEcho(server), r.at(server.Addrs, proxiedEchoPort).String()
	r.config.Pools["proxied"] = site.Keys{"backends": address, "drain_timeout": "0s"}
	r.config.Services = map[string]site.Keys{
		"proxied":     {"listen": r.echo().String(), "mode": "fullnat", "pool": "proxied", "proxy_protocol": true},
		"syn-proxied": {"listen": synProxied.String(), "mode": "fullnat", "pool": site.Pool, "syn_proxy": "on"},
	}
	r.start()
	openProxied := func(client backend.Client) *backend.Flow {
		t.Helper()
		flow := r.openFrom(client, "tcp", r.echo())
		if flow.Client != flow.Local() {
			t.Fatalf("the header names %s, want %s", flow.Client, flow.Local())
		}
		return flow
	}

	// A flow through the SYN proxy is never cached, because the XDP program cannot
	// translate its sequence numbers.
	spliced := r.open("tcp", synProxied)
	r.keepBusy(spliced)
	if s := r.status(); s.Flows.OffloadEntries != 0 || s.Events["syn_cookies_accepted"] != 1 {
		t.Errorf("the table has %+v after %v", s.Flows, s.Events)
	}
	lost, lostAtServer := openProxied(r.client), <-accepted
	proxied := openProxied(r.client)
	r.awaitCached(proxied)

	stop := r.repeat(proxied.Echo, spliced.Echo)
	r.upgrade()
	stop()
	r.awaitCached(proxied)
	r.keepBusy(proxied)

	// After the kill only the flow cache forwards, so fwd misses the end of a connection.
	r.awaitSavedFlows(3)
	r.kill()
	r.keepBusy(proxied)
	r.abort(lostAtServer)
	r.abort(lost.Conn)
	r.start()
	r.expectAlive(spliced, openProxied(backend.Client{Host: r.Client.Host, Source: lost.Local()}))

	r.awaitCached(proxied)
	r.command("drain", "proxied", address)
	r.expectResetWithoutData(proxied)
	r.expectAlive(spliced)
}

func TestTunnelOffloadWithDrainAndUpgrade(t *testing.T) {
	r := newCombinedRig(t, site.GRE, site.IPv6, 2)
	r.useRoundRobin()
	r.start()
	flow := r.open("tcp", r.echo())
	r.awaitCached(flow)
	r.command("drain", site.Pool, r.Backend(flow.Name).Addrs[r.family].String())
	r.transfer(r.web(), megabyte) // its full segments do not fit the tunnel

	stop := r.repeat(flow.Echo)
	r.upgrade()
	stop()
	r.awaitCached(flow)

	r.pool()["drain_timeout"] = "0s"
	r.reload()
	r.expectResetWithoutData(flow)
}
