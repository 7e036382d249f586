package e2e

import (
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/quic-go/quic-go/http3"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/pki"
	"example.com/fwd/internal/lab/site"
)

// TestDSRInFrontOfHTTPNodes runs the two examples at the lab's addresses.
//
//	client -- router -- balancer (dsr) -- backend-1 and 2: fwd -- backend-3: the application
func TestDSRInFrontOfHTTPNodes(t *testing.T) {
	r := newRig(t, site.Options{Mode: site.DSR}, site.IPv4)
	application := r.Backends[2]
	addresses := strings.NewReplacer(
		"192.0.2.10:80", r.web().String(), "eth0", site.FirstLink,
		"10.0.0.11", r.Backends[0].Addrs[r.family].String(), "10.0.0.12", r.Backends[1].Addrs[r.family].String(),
		"10.0.0.21:8080", r.at(application.Addrs, 9001).String(), "10.0.0.22:8080", r.at(application.Addrs, 9002).String())
	serveHTTP(t, application.Host, ":9001", reportingHandler("a"))
	serveHTTP(t, application.Host, ":9002", reportingHandler("b"))
	var nodes []*httpNode
	for _, b := range r.Backends[:2] {
		b.Server.Kill()
		n := httpNodeOn(t, r.Lab, b.Host)
		n.start("%s", addresses.Replace(exampleFrom(t, "two-tier-http.yaml", "pools:")))
		nodes = append(nodes, n)
	}
	packets := &httpNode{Fwd: r.fwd, t: t}
	packets.start("%s", addresses.Replace(exampleFrom(t, "two-tier-packets.yaml", "dataplane:")))

	for range 40 {
		body, err := fetch(t.Context(), transportOn(r.Client.Host), "http://"+r.web().String())
		r.check(err)
		expectText(t, body, " "+r.Client.Addrs[r.family].String()+" ")
	}
	for i, n := range nodes {
		for _, b := range n.status().Pools[0].Backends {
			if b.HTTP.Requests == 0 {
				t.Errorf("node %d sent nothing to %s", i, b.Name)
			}
		}
	}
}

// Behind fullnat, TCP and QUIC bring the client's address in a PROXY header, and
// QUIC is routed by the IDs that the HTTP nodes issue.
func TestFullNATInFrontOfHTTPNodes(t *testing.T) {
	r := newRig(t, site.Options{Mode: site.FullNAT, Backends: 2}, site.IPv6)
	ca, vip := pki.New(t), r.at(r.VIP, 443)
	certificate := ca.Issue(vip.Addr().String())
	const key = "000102030405060708090a0b0c0d0e0f"
	var backends []site.Keys
	for i, b := range r.Backends {
		id := fmt.Sprintf("0%d", i+1)
		serveHTTP(t, b.Host, "127.0.0.1:9001", reportingHandler(id))
		httpNodeOn(t, r.Lab, b.Host).start(`pools: {app: {backends: [127.0.0.1:9001]}}
services: {web: {listen: "[::]:443", mode: http, pool: app, accept_proxy_protocol: %q, tls: {certificates: %s}, http3: {server_id: %q, nonce_length: 7, key: %q}}}`,
			r.SNAT[r.family], certificate.YAML(), id, key)
		backends = append(backends, site.Keys{"address": b.Addrs[r.family].String(), "server_id": id})
	}
	r.pool()["backends"], r.pool()["policy"] = backends, "round_robin"
	r.config.Services = map[string]site.Keys{"tcp": r.Service("tcp", 443, r.family), "quic": r.Service("udp", 443, r.family)}
	r.config.Services["tcp"]["proxy_protocol"], r.config.Services["quic"]["proxy_protocol"] = true, true
	r.config.Services["quic"]["quic"] = site.Keys{"nonce_length": 7, "key": key}
	r.start()

	url, secure := "https://"+vip.String(), &tls.Config{RootCAs: ca.Roots}
	body, err := fetch(t.Context(), &http.Transport{DialContext: r.Client.Dial, TLSClientConfig: secure, DisableKeepAlives: true}, url)
	r.check(err)
	expectText(t, body, " "+r.Client.Addrs[r.family].String()+" ")

	// Round robin would send each new source port to the other node.
	first := r.quicTransport(r.Client.Host, r.at(r.Client.Addrs, 0))
	conn, err := first.Dial(r.boundedContext(), net.UDPAddrFromAddrPort(vip), &tls.Config{RootCAs: ca.Roots, NextProtos: []string{http3.NextProtoH3}}, nil)
	r.check(err)
	defer func() { _ = conn.CloseWithError(0, "") }()
	client := new(http3.Transport).NewClientConn(conn)
	home, err := fetch(t.Context(), client, url)
	r.check(err)
	expectText(t, home, " "+r.Client.Addrs[r.family].String()+" ")
	for range 2 {
		path, err := conn.AddPath(r.quicTransport(r.Client.Host, r.at(r.Client.Addrs, 0)))
		r.check(err)
		r.check(path.Probe(r.boundedContext()))
		r.check(path.Switch())
		body, err := fetch(t.Context(), client, url)
		r.check(err)
		expectText(t, body, home)
	}
}

func TestHTTPAndPacketServicesInOneProcess(t *testing.T) {
	r := newRig(t, site.Options{Mode: site.FullNAT}, site.IPv4)
	serveHTTP(t, r.Balancer.Host, "127.0.0.1:9001", reportingHandler("local"))
	r.config.Pools["local"] = site.Keys{"backends": "127.0.0.1:9001"}
	front := r.at(r.OnLinkVIP, backend.OtherHTTPPort) // an address that fwd itself brings to the host
	r.config.Services["front"] = site.Keys{"listen": front.String(), "mode": "http", "pool": site.Pool,
		"routes": []site.Keys{{"match": site.Keys{"path": "/local"}, "pool": "local"}}}
	r.start()
	flow := r.open("tcp", r.echo())
	expectBoth := func() {
		t.Helper()
		body, err := fetch(t.Context(), transportOn(r.Client.Host), "http://"+front.String()+"/local")
		r.check(err)
		expectText(t, body, "local")
		r.identify(front)
		r.expectAlive(flow)
	}
	expectBoth()
	r.awaitStatus("both requests", func(admin.Status) bool { return r.serviceStatus("front").HTTP.Responses["2xx"] == 2 })
	r.upgrade()
	expectBoth()
}
