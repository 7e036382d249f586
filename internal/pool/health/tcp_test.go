package health

import (
	"io"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"example.com/fwd/internal/config"
)

// serveTCP runs handle for each connection, and then closes it.
func serveTCP(t *testing.T, handle func(net.Conn)) net.Addr {
	listener := listenTCP(t)
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() {
				defer conn.Close()
				handle(conn)
			}()
		}
	}()
	return listener.Addr()
}

func addrPort(addr net.Addr) netip.AddrPort { return netip.MustParseAddrPort(addr.String()) }

func TestSendAndExpectOverTCP(t *testing.T) {
	echo := serveTCP(t, func(conn net.Conn) { _, _ = io.Copy(conn, conn) })
	greets := serveTCP(t, func(conn net.Conn) {
		for _, segment := range []string{"22", "0 re", "ady\r\n"} {
			_, _ = io.WriteString(conn, segment)
			time.Sleep(10 * time.Millisecond)
		}
	})
	endless := serveTCP(t, func(conn net.Conn) {
		for err := error(nil); err == nil; {
			_, err = io.WriteString(conn, strings.Repeat("\x1b", 1000))
		}
	})
	check := func(send, expect string) config.Health {
		return config.Health{Type: config.HealthTCP, Send: []byte(send), Expect: []byte(expect)}
	}
	runCases(t, []probeCase{
		{name: "expected reply", check: check("a ping", "ping"), addr: echo},
		{name: "any reply", check: check("a ping", ""), addr: echo},
		{name: "greeting in segments", check: check("", "220 ready"), addr: greets},
		{name: "wrong greeting", check: check("", "221"), addr: greets, outcome: Answered, reason: `reply "220 ready\r\n" does not contain "221"`},
		{name: "endless reply", check: check("", "ready"), addr: endless, outcome: Answered, reason: `... does not contain "ready"`},
		{name: "closed at once", check: check("", "220"), addr: serveTCP(t, func(net.Conn) {}), outcome: Answered, reason: `reply: "EOF"`},
		{name: "mute", check: check("ping", ""), addr: listenTCP(t).Addr(), outcome: Answered, reason: "timed out in the reply"},
	})
}

func TestAPortOfARangeNeedNotBeOpen(t *testing.T) {
	closed := listenTCP(t)
	closed.Close()
	wrong := serveTCP(t, func(conn net.Conn) { _, _ = io.WriteString(conn, "421") })
	for addr, want := range map[net.Addr]Outcome{closed.Addr(): Passed, fullListener(t): Passed, wrong: Answered} {
		check := &config.Health{Type: config.HealthTCP, Expect: []byte("220"), ServicePort: addrPort(addr).Port(), ServicePortInRange: true}
		got := Run(t.Context(), 300*time.Millisecond, NewProber(check).For(netip.AddrPortFrom(addrPort(addr).Addr(), 0), ""))
		if got.Outcome != want {
			t.Errorf("got %+v, want outcome %d", got, want)
		}
		if got := Run(t.Context(), 300*time.Millisecond, NewProber(check).For(addrPort(addr), "")); got.Outcome == Passed {
			t.Errorf("a backend's own port passed: %+v", got)
		}
	}
}
