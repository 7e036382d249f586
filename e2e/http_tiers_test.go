package e2e

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"syscall"
	"testing"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/pki"
	"example.com/fwd/internal/lab/site"
	"example.com/fwd/internal/sys/concurrent"
)

// TestTheTwoTierExamples runs them at the lab's addresses.
//
//	client and Pebble -- router -- balancer (dsr) -- backend-1 and 2: fwd -- backend-3: the application
func TestTheTwoTierExamples(t *testing.T) {
	withoutOffload(t) // it takes long, and offload has tests of its own for QUIC
	r := newRig(t, site.Options{Mode: site.DSR}, site.IPv4)
	application, vip, clientAddress := r.Backends[2], r.at(r.VIP, 443), r.Client.Addrs[r.family].String()
	client := asACMENode(httpNodeOn(t, r.Lab, r.Client.Host))
	pebble := client.startPebbleAt(clientAddress, vip.Addr().String(), "")
	addresses := []string{
		"192.0.2.10", vip.Addr().String(), "eth0", site.FirstLink, "interval: 1s", "interval: 200ms",
		"10.0.0.11", r.Backends[0].Addrs[r.family].String(), "10.0.0.12", r.Backends[1].Addrs[r.family].String(),
		"10.0.0.21:8080", r.at(application.Addrs, 9001).String(), "10.0.0.22:8080", r.at(application.Addrs, 9002).String(),
		"https://acme.example.net/directory", "https://" + clientAddress + ":14000/dir\n        ca_file: " + client.ca.CertFile, "/mnt/shared/acme", client.storage,
	}
	serveHTTP(t, application.Host, ":9001", reportingHandler("a"))
	serveHTTP(t, application.Host, ":9002", reportingHandler("b"))
	for _, b := range r.Backends[:2] {
		b.Server.Kill()
	}
	packets := &httpNode{Fwd: r.fwd, t: t}
	packets.start("%s", strings.NewReplacer(addresses...).Replace(exampleFrom(t, "two-tier-packets.yaml", "dataplane:")))
	awaitBackend := func(i int, state string) {
		t.Helper()
		r.awaitStatus("an HTTP node is "+state, func(s admin.Status) bool { return s.Pools[0].Backends[i].State == state })
	}

	// The first node orders while it is drained, so the challenge can reach only the second. Pebble
	// is held until then, since a failed validation would not be tried again for a minute.
	r.check(pebble.Signal(syscall.SIGSTOP))
	var nodes []*acmeNode
	for i, b := range r.Backends[:2] {
		n := asACMENode(httpNodeOn(t, r.Lab, b.Host))
		own := append([]string{"10.0.0.11:9470", r.at(b.Addrs, 9470).String(), "00a001", fmt.Sprint("00a00", i+1), "admin:", "admin:\n  socket: " + n.Socket}, addresses...)
		n.check(n.WriteFile([]byte(strings.NewReplacer(own...).Replace(exampleFrom(t, "two-tier-http.yaml", "admin:")) + "state_dir: " + n.StateDir())))
		n.check(n.Start(t.Context()))
		if i == 0 {
			n.command("drain", "--node")
		}
		nodes = append(nodes, n)
	}
	awaitBackend(0, "down")
	awaitBackend(1, "up")
	r.check(pebble.Signal(syscall.SIGCONT))
	client.awaitPebblesCertificate(vip.String())
	nodes[0].command("enable", "--node")
	awaitBackend(0, "up")
	for _, n := range nodes {
		labtest.Eventually(t, func() error {
			if node := n.status().Node; node.State != admin.Serving {
				return fmt.Errorf("%+v", node)
			}
			return nil
		})
	}

	expectText(t, client.curl("-i", "-H", "Host: "+shop, "http://"+vip.Addr().String()+"/a?b"), " 308 ", "https://"+shop+"/a?b")
	url, secure := "https://"+vip.String(), &tls.Config{RootCAs: client.roots, ServerName: shop}
	visit := func(over http.RoundTripper) {
		t.Helper()
		body, err := fetch(t.Context(), over, url)
		r.check(err)
		expectText(t, body, " "+clientAddress+" ")
	}
	requests := func(i int) uint64 { return nodes[i].status().Services[1].HTTP.Requests }
	visitAnew := func() {
		t.Helper()
		visit(&http.Transport{DialContext: r.Client.Dial, TLSClientConfig: secure.Clone(), ForceAttemptHTTP2: true, DisableKeepAlives: true})
		h3 := newHTTP3Client(t, r.Client.Host, secure)
		visit(h3)
		h3.Close()
	}
	dialFirst := func() (*quic.Conn, *http3.ClientConn) {
		for range 40 {
			before := requests(0)
			conn, h3 := r.dialHTTP3(vip, secure)
			visit(h3)
			if requests(0) > before {
				return conn, h3
			}
			r.check(conn.CloseWithError(0, ""))
		}
		t.Fatal("no QUIC connection reached the first node")
		return nil, nil
	}
	moving, onMoving := dialFirst()
	conn, onFirst := dialFirst() // quic-go's client knows a reset only on its first socket

	nodes[0].command("drain", "--node")
	awaitBackend(0, "down")
	before := requests(0)
	for range 8 {
		visitAnew()
	}
	r.switchPath(moving, r.quicTransport(r.Client.Host, r.at(r.Client.Addrs, 0)))
	visit(onMoving)
	if got := requests(0) - before; got != 1 {
		t.Errorf("the drained node had %d requests, and only one was on an open connection", got)
	}

	r.check(r.Backends[0].SetDown(site.FirstLink))
	r.check(nodes[0].Kill())
	nodes[0].Process = nil
	_, err := fetch(t.Context(), onFirst, url)
	concurrent.Await(conn.Context().Done(), labtest.Timeout) // its streams end first
	if _, reset := errors.AsType[*quic.StatelessResetError](context.Cause(conn.Context())); !reset {
		t.Errorf("the lost node's client got %v", err)
	}
	visitAnew()
}

func (r *rig) dialHTTP3(to netip.AddrPort, secure *tls.Config) (*quic.Conn, *http3.ClientConn) {
	secure = secure.Clone()
	secure.NextProtos = []string{http3.NextProtoH3}
	conn, err := r.quicTransport(r.Client.Host, r.at(r.Client.Addrs, 0)).Dial(r.boundedContext(), net.UDPAddrFromAddrPort(to), secure, nil)
	r.check(err)
	return conn, new(http3.Transport).NewClientConn(conn)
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
	conn, client := r.dialHTTP3(vip, &tls.Config{RootCAs: ca.Roots})
	defer func() { _ = conn.CloseWithError(0, "") }()
	home, err := fetch(t.Context(), client, url)
	r.check(err)
	expectText(t, home, " "+r.Client.Addrs[r.family].String()+" ")
	for range 2 {
		r.switchPath(conn, r.quicTransport(r.Client.Host, r.at(r.Client.Addrs, 0)))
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
