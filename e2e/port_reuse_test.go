package e2e

import (
	"errors"
	"io"
	"maps"
	"net"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// setTCPOption sets an option of a connection or listener to a number.
func (r *rig) setTCPOption(socket syscall.Conn, option, value int) {
	r.t.Helper()
	raw, err := socket.SyscallConn()
	r.check(err)
	r.check(raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, option, value) }))
	r.check(err)
}

// closeSilently closes a connection without sending anything, as a crash of its host would.
func (r *rig) closeSilently(flow *backend.Flow) {
	r.t.Helper()
	r.setTCPOption(flow.Conn.(syscall.Conn), unix.TCP_REPAIR, 1)
	r.check(flow.Close())
}

func TestReusedPortAfterAClientCrashIsRebalanced(t *testing.T) {
	labtest.RequireProgram(t, "nft")
	each(t, []site.Mode{site.NAT, site.FullNAT, site.DSR}, site.Options{Backends: 2}, func(_ *testing.T, r *rig) {
		r.useRoundRobin()
		r.start()
		first := r.openFrom(r.clientFrom(700), "tcp", r.echo())
		r.expectAlive(first)
		r.withNftRules(r.Backend(first.Name).Host, func() {
			r.closeSilently(first)
			r.expectAlive(r.openFrom(r.clientFrom(700), "tcp", r.echo()))
		}, "input meta l4proto tcp drop", "output meta l4proto tcp drop")
	})
}

func TestDirectConnectionMayReuseAClosedFlowsPort(t *testing.T) {
	each(t, []site.Mode{site.NAT}, site.Options{Backends: 1}, func(_ *testing.T, r *rig) {
		r.start()
		client := r.clientFrom(700)
		client.Timeout = 8 * time.Second // less than a closed flow stays
		r.check(r.openFrom(client, "tcp", r.echo()).Close())
		r.awaitStatus("no open flow", func(s admin.Status) bool { return s.Pools[0].Backends[0].OpenFlows == 0 })
		r.expectAlive(r.openFrom(client, "tcp", r.at(r.Backends[0].Addrs, backend.EchoPort)))
	})
}

// bareServer is a service whose one backend is the test itself.
type bareServer struct {
	*rig
	listener *net.TCPListener
}

const barePort = 7100

func (r *rig) serveBare(keys site.Keys) bareServer {
	r.t.Helper()
	listener, err := r.Backends[0].Listen("tcp", r.at(r.Backends[0].Addrs, barePort).String())
	r.check(err)
	r.t.Cleanup(func() { listener.Close() })
	r.config.Services["bare"] = r.Service("tcp", barePort, r.family)
	maps.Copy(r.config.Services["bare"], keys)
	return bareServer{r, listener.(*net.TCPListener)}
}

// connect returns both ends of a connection that has echoed a line.
func (s bareServer) connect() (client, server net.Conn) {
	s.t.Helper()
	client, err := s.client.Dial(s.t.Context(), "tcp", s.at(s.VIP, barePort))
	s.check(err)
	s.t.Cleanup(func() { client.Close() })
	_, err = client.Write([]byte("line\n"))
	s.check(errors.Join(err, s.listener.SetDeadline(time.Now().Add(labtest.Timeout))))
	server, err = s.listener.Accept()
	s.check(err)
	s.t.Cleanup(func() { server.Close() })
	s.check(errors.Join(client.SetDeadline(time.Now().Add(stallTimeout)), server.SetDeadline(time.Now().Add(stallTimeout))))
	_, err = io.CopyN(server, server, 5)
	s.check(err)
	_, err = io.CopyN(io.Discard, client, 5)
	s.check(err)
	return client, server
}

func TestIdleTimeoutResetsBothEnds(t *testing.T) {
	labtest.RequireProgram(t, "nft")
	each(t, natModes, site.Options{Backends: 1}, func(_ *testing.T, r *rig) {
		s := r.serveBare(site.Keys{"idle_timeout": "1s", "syn_proxy": "on"})
		r.start()
		r.expectReset(s.connect())

		// Now both ends miss their resets. They have sent the same number of bytes,
		// so the client's next segment is ahead of the ACK of a SYN cookie by the
		// same amount in both sequence numbers. It must not pass for that ACK.
		var client, server net.Conn
		const dropResets = "input tcp flags & rst != 0 counter drop"
		r.withNftRules(r.Client.Host, func() {
			r.withNftRules(r.Backends[0].Host, func() { client, server = s.connect() }, dropResets)
		}, dropResets)
		for _, conn := range []net.Conn{client, server} {
			_, err := conn.Write([]byte("?"))
			r.check(err)
			r.expectReset(conn)
		}
	})
}

func TestSYNProxySurvivesALostWindowUpdate(t *testing.T) {
	labtest.RequireProgram(t, "nft")
	each(t, natModes, site.Options{Backends: 1}, func(_ *testing.T, r *rig) {
		s := r.serveBare(site.Keys{"syn_proxy": "on"})
		r.setTCPOption(s.listener, unix.TCP_DEFER_ACCEPT, 120)
		r.start()
		r.withNftRules(r.Client.Host, func() { s.connect() }, "input tcp flags == ack numgen inc mod 1000000 0 counter drop")
	})
}
