package e2e

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/pires/go-proxyproto"

	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// HAProxy takes the header off, logs it, and passes the rest to the backend's
// own servers. The echo server speaks first.
const (
	proxiedEchoPort, proxiedHTTPPort = 9007, 9080

	haproxyConfig = `
global
	nbthread 1
	maxconn 100
	log stdout format raw local0
defaults
	log global
	option logasap
	log-format "from %%ci %%cp to %%fi %%fp."
	timeout connect 90s
	timeout client 90s
	timeout server 90s
listen echo
	bind %s accept-proxy
	server own 127.0.0.1:7
listen web
	bind %s accept-proxy
	server own 127.0.0.1:80
`
)

func TestProxyProtocol(t *testing.T) {
	labtest.RequireProgram(t, "haproxy")
	labtest.RequireProgram(t, "nft")
	each(t, []site.Mode{site.FullNAT}, site.Options{Backends: 1}, func(_ *testing.T, r *rig) {
		haproxy := r.startHAProxy()
		for name, port := range map[string]uint16{"http": proxiedHTTPPort, "tcp-echo": proxiedEchoPort, "udp-echo": proxiedEchoPort} {
			r.config.Pools[name] = site.Keys{"backends": []string{r.at(r.Backends[0].Addrs, port).String()}}
			r.config.Services[name]["pool"], r.config.Services[name]["proxy_protocol"] = name, true
		}
		r.config.Pools["http"]["health"] = site.Keys{"type": "http", "proxy_protocol": true, "interval": "1h", "timeout": "1m"}
		delete(r.config.Pools, site.Pool)
		w := r.startTapped()
		labtest.Eventually(r.t, func() error {
			if last := w.status().Pools[0].Backends[0].LastCheck; last == nil || !last.OK {
				return fmt.Errorf("the check of HAProxy's port: %+v", last)
			}
			return nil
		})
		expectLogged := func(w tappedRig, conn net.Conn) {
			w.t.Helper()
			client := netip.MustParseAddrPort(conn.LocalAddr().String())
			awaitOutput(w.t, haproxy, fmt.Sprintf("from %s %d to %s %d.", client.Addr(), client.Port(), w.VIP[w.family], backend.EchoPort))
		}
		serverFirst := func(w tappedRig) {
			flow := w.open("tcp", w.echo())
			w.expectAlive(flow)
			expectLogged(w, flow.Conn)
		}
		clientFirst := func(w tappedRig) { expectLogged(w, w.sendBeforeReading()) }

		w.step("server first", serverFirst)
		w.step("client first", clientFirst)
		for _, loss := range []struct{ name, hook, match string }{
			{"header", "input", "tcp dport 9007 tcp flags & psh != 0"},
			{"SYN-ACK", "output", "tcp sport 9007 tcp flags & syn != 0"},
			{"the header's ACK", "output", "tcp sport 9007 tcp flags & syn == 0"},
		} {
			for name, test := range map[string]func(tappedRig){"server first": serverFirst, "client first": clientFirst} {
				w.step(loss.name+" lost, "+name, func(w tappedRig) {
					// Only connections that start from now on are marked.
					w.withNftRules(w.Backends[0].Host, func() { test(w) },
						"input tcp flags syn ct mark set 1",
						loss.hook+" ct mark 1 "+loss.match+" numgen inc mod 1000000 0 counter drop")
				})
			}
		}
		w.step("SYN cookies", func(w tappedRig) {
			w.check(w.Backends[0].Sysctl("net.ipv4.tcp_syncookies=2"))
			serverFirst(w)
			clientFirst(w)
			w.check(w.Backends[0].Sysctl("net.ipv4.tcp_syncookies=1"))
		})
		w.step("error about the SYN", errorAboutAProxiedSYN)
		w.step("loss with SACK", proxiedTransferWithLoss)
		w.step("UDP", proxiedDatagrams)
		w.step("behind the SYN proxy", func(w tappedRig) {
			w.config.Services["http"]["syn_proxy"], w.config.Services["tcp-echo"]["syn_proxy"] = "on", "on"
			w.reload()
			clientFirst(w)
			w.withNftRules(w.Backends[0].Host, func() { serverFirst(w) },
				"input tcp flags syn ct mark set 1", "input ct mark 1 tcp flags & psh != 0 numgen inc mod 1000000 0 counter drop")
			proxiedTransferWithLoss(w)
			if accepted := w.status().Events["syn_cookies_accepted"]; accepted < 4 {
				w.t.Errorf("%d connections came by cookie, want 4", accepted)
			}
		})
		w.step("tshark", captureIsClean)
	})
}

func (r *rig) startHAProxy() *lab.Process {
	r.t.Helper()
	server, file := r.Backends[0], filepath.Join(r.t.TempDir(), "haproxy.cfg")
	web := r.at(server.Addrs, proxiedHTTPPort)
	r.check(os.WriteFile(file, fmt.Appendf(nil, haproxyConfig, r.at(server.Addrs, proxiedEchoPort), web), 0o600))
	haproxy, err := server.Start(exec.Command("haproxy", "-db", "-f", file))
	r.check(err)
	labtest.Eventually(r.t, func() error {
		conn, err := server.Dial(r.t.Context(), "tcp", web.String())
		if err != nil {
			return fmt.Errorf("%w\n%s", err, haproxy.Output())
		}
		return conn.Close()
	})
	return haproxy
}

// sendBeforeReading sends several segments to the echo service before it reads any.
func (r *rig) sendBeforeReading() net.Conn {
	r.t.Helper()
	conn, err := r.client.Dial(r.t.Context(), "tcp", r.echo())
	r.check(err)
	r.t.Cleanup(func() { conn.Close() })
	r.check(conn.SetDeadline(time.Now().Add(labtest.Timeout)))
	message := patterned(6, 5000)
	_, err = conn.Write(message)
	r.check(err)
	stream, answer := bufio.NewReader(conn), make([]byte, len(message))
	_, err = stream.ReadString('\n')
	r.check(err)
	if _, err := io.ReadFull(stream, answer); err != nil || !bytes.Equal(answer, message) {
		r.t.Fatalf("the echo is %.40q (%v), want %.40q", answer, err, message)
	}
	return conn
}

// A kernel heeds an error only if it quotes the sequence number that was sent.
func errorAboutAProxiedSYN(w tappedRig) {
	w.withNftRules(w.Backends[0].Host, func() {
		_, err := w.client.Dial(w.t.Context(), "tcp", w.echo())
		if !errors.Is(err, syscall.EHOSTUNREACH) {
			w.t.Errorf("connecting ended with %v, want no route to host", err)
		}
	}, "input tcp flags syn counter reject with icmpx host-unreachable")
}

func proxiedTransferWithLoss(w tappedRig) {
	rules := []string{
		"input iifname " + site.FirstLink + " tcp option sack exists counter",
		"input iifname " + site.FirstLink + " meta l4proto tcp meta length > 1000 numgen inc mod 25 3 counter drop",
	}
	w.withNftRules(w.Client.Host, func() {
		w.withNftRules(w.Backends[0].Host, func() { w.transfer(w.web(), megabyte) }, rules...)
	}, rules...)
}

func proxiedDatagrams(w tappedRig) {
	server, err := w.Backends[0].ListenPacket("udp", w.at(w.Backends[0].Addrs, proxiedEchoPort).String())
	w.check(err)
	defer server.Close()
	client, err := w.client.Dial(w.t.Context(), "udp", w.echo())
	w.check(err)
	defer client.Close()
	var from net.Addr
	expectForwarded := func(payload []byte) {
		w.check(server.SetDeadline(time.Now().Add(labtest.Timeout)))
		datagram := make([]byte, 1<<16)
		size, sender, err := server.ReadFrom(datagram)
		w.check(err)
		from = sender
		rest := bufio.NewReader(bytes.NewReader(datagram[:size]))
		header, err := proxyproto.Read(rest)
		w.check(err)
		src, dst, isUDP := header.UDPAddrs()
		if !isUDP || header.Version != 2 || src.String() != client.LocalAddr().String() || dst.String() != w.echo().String() {
			w.t.Errorf("the header is %+v, want UDP from %s to %s", header, client.LocalAddr(), w.echo())
		}
		if got, _ := io.ReadAll(rest); !bytes.Equal(got, payload) {
			w.t.Errorf("%d bytes follow the header, which are not the %d that were sent", len(got), len(payload))
		}
		_, err = server.WriteTo(payload, from)
		w.check(err)
		w.expectDatagram(client, payload)
	}
	for _, size := range []int{0, 1, 1000} {
		_, err := client.Write(patterned(size, size))
		w.check(err)
		expectForwarded(patterned(size, size))
	}
	c := packetSpec{from: netip.MustParseAddrPort(client.LocalAddr().String()), to: w.echo(), id: 1}
	w.inject(w.threeFragments(c, patterned(7, 2501))...)
	expectForwarded(patterned(7, 2501))

	// The header takes from the path's MTU.
	mtu := 1500 - [...]int{28, 52}[w.family]
	w.inject(w.udpPacket(c, w.payloadForPacketSize(mtu)))
	expectForwarded(w.payloadForPacketSize(mtu))
	expectTooBig, ip := w.watchICMPErrors(w.Client.Host, icmpTooBig), w.udpPacket(c, w.payloadForPacketSize(mtu+1))
	w.inject(ip)
	expectTooBig(mtu, ip)

	// And from the MTU that a router beyond the balancer reports.
	seen := packetSpec{from: netip.MustParseAddrPort(from.String()), to: netip.MustParseAddrPort(server.LocalAddr().String())}
	w.inject(w.icmpError(icmpTooBig, 1400, w.Router.Addrs[w.family], seen.from.Addr(), w.quotedPacket("udp", seen, 8)))
	expectTooBig(mtu-100, w.quotedPacket("udp", packetSpec{from: c.from, to: c.to}, 8))
}
