package l7_test

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quic-go/quic-go"

	"example.com/fwd/internal/lab/loopback"
	"example.com/fwd/internal/wire/quiclb"
)

// sendContinuously sends POSTs, which no client retries, until stop is called.
func sendContinuously(c client) (stop func()) {
	var stopped atomic.Bool
	var sender sync.WaitGroup
	sender.Go(func() {
		for !stopped.Load() {
			if got := c.send(c.request(http.MethodPost, "/", strings.NewReader("a"))); got.status != http.StatusOK {
				c.t.Errorf("a request failed: %d %s", got.status, got.body)
			}
			time.Sleep(5 * time.Millisecond)
		}
	})
	stop = func() { stopped.Store(true); sender.Wait() }
	c.t.Cleanup(stop)
	return stop
}

func TestAReloadBreaksNothing(t *testing.T) {
	t.Parallel()
	r := newFixture(t).serve("", "", server(t, webSocket))
	w, socket := r.webSocket()
	streams := []echoStream{socket, r.client(1).openEchoStream(), r.client(2).openEchoStream()}
	stop1, stop2 := sendContinuously(r.client(1)), sendContinuously(r.client(2))
	eventually(t, "all have connected", func() bool { return r.MustStatus().Services[0].FlowsTotal == 5 })
	// Change the pool, and a setting that makes every connection drain.
	check(t, r.apply("next: {backends: ["+server(t, named("next"))+"]}", "pool: next, max_streams: 7"))
	eventually(t, "both busy clients have reconnected", func() bool { return r.MustStatus().Services[0].FlowsTotal >= 7 })
	stop1()
	stop2()
	expect(t, "a new request's answer", r.client(1).get("/").body, "next")
	for _, stream := range streams {
		stream.exchange("still here")
	}
	streams[1].end()
	streams[2].end()
	w.Close()
	eventually(t, "the old pool is forgotten", func() bool { return len(r.MustStatus().Pools) == 1 })
}

func TestARefusedReloadChangesNothing(t *testing.T) {
	t.Parallel()
	r := newFixture(t).serve("", "", server(t, named("a")))
	free, taken := loopback.FreeAddress(t), server(t, named("b"))
	err := r.load(fmt.Sprintf("services: {web: {mode: http, listen: [%q, %q], routes: {respond: {}}}}", free, taken))
	if err == nil || !strings.Contains(err.Error(), "fwd.yaml:1: service web: cannot listen on tcp "+taken+": address already in use; ") {
		t.Errorf("listening on a port in use: %v", err)
	}
	if conn, err := net.Dial("tcp", free); err == nil {
		conn.Close()
		t.Error("a listener of the refused file is open")
	}
	expect(t, "the answer", r.client(1).get("/").body, "a")
}

func TestADrainEndsStreamsAtItsDeadline(t *testing.T) {
	t.Parallel()
	for _, protocol := range []string{"http1", "http2"} {
		backend := server(t, webSocket)
		keys := "http: {protocol: " + protocol + "}, drain_timeout: "
		r := newFixture(t).serve(keys+"1h", "", backend)
		w, _ := r.webSocket()
		stream := r.client(2).openEchoStream()
		_, err := r.Drain(t.Context(), "app", backend)
		check(t, err)
		expect(t, "the open requests", r.backend(backend).OpenFlows, 2)
		stream.exchange("draining")
		r.serve(keys+"50ms", "", backend)
		if _, err := io.ReadAll(stream.from); err == nil {
			t.Error("the stream ended as if it were complete")
		}
		expect(t, "the WebSocket's rest", w.readToEOF(), "")
		expect(t, "a new request's answer", r.client(1).get("/").body, "503 Service Unavailable: no backend\n")
	}
}

func TestAHandoverBreaksNothing(t *testing.T) {
	t.Parallel()
	r := newFixture(t)
	keys := r.tlsKeys()
	file := func(backend string) string {
		return fmt.Sprintf("services: {web: {listen: %q, mode: http, pool: app, %s}}\npools: {app: {backends: [%s]}}", r.Address, keys, backend)
	}
	r.secure = true
	old := r.Write(file(server(t, echo))).Start().Process()
	streams := []echoStream{r.client(1).openEchoStream(), r.client(2).openEchoStream(), r.client(3).openEchoStream()}
	stop1, stop2 := sendContinuously(r.client(1)), sendContinuously(r.client(2))
	eventually(t, "all have connected", func() bool { return r.MustStatus().Services[0].FlowsTotal == 5 })

	_, err := r.Write(file(server(t, named("next")))).Upgrade(t.Context(), "")
	check(t, err)
	eventually(t, "both busy clients have moved", func() bool { return r.MustStatus().Services[0].FlowsTotal == 2 })
	stop1()
	stop2()
	for version := 1; version <= 3; version++ {
		expect(t, "a new client's answer", r.client(version).get("/").body, "next")
	}
	for _, stream := range streams {
		if !old.Running() {
			t.Fatal("the old process has gone while it had streams")
		}
		for range 20 {
			stream.exchange("still here")
		}
		stream.end()
	}
	old.AwaitExit()
	expect(t, "the answer once the old process has gone", r.client(3).get("/").body, "next")
}

// idSpy notes the source connection ID of a server's long-header packets.
type idSpy struct {
	net.PacketConn
	id atomic.Pointer[[]byte]
}

func (*idSpy) SetReadBuffer(int) error { return nil }

func (*idSpy) SetWriteBuffer(int) error { return nil }

func (s *idSpy) ReadFrom(p []byte) (int, net.Addr, error) {
	n, from, err := s.PacketConn.ReadFrom(p)
	if n > 50 && p[0]&0x80 != 0 {
		source := p[6+p[5]:]
		s.id.Store(new(append([]byte(nil), source[1:1+source[0]]...)))
	}
	return n, from, err
}

func TestConnectionIDsHoldTheServerID(t *testing.T) {
	t.Parallel()
	r := newFixture(t)
	const key = "0123456789abcdef"
	decoder, err := quiclb.NewDecoder(quiclb.Config{ID: 2, ServerIDLength: 2, NonceLength: 6, Key: []byte(key)})
	check(t, err)
	apply := func(http3 string) error {
		return r.apply("", "routes: {respond: {}}, tls: {certificates: "+r.ca.Issue("127.0.0.1").YAML()+"}, http3: "+http3)
	}
	for http3, want := range map[string]string{fmt.Sprintf(`{server_id: "0a01", config_id: 2, nonce_length: 6, key: "%x"}`, key): "0a01 true", "true": " false"} {
		check(t, apply(http3))
		socket, err := net.ListenPacket("udp4", "127.0.0.1:0")
		check(t, err)
		defer socket.Close()
		spy := &idSpy{PacketConn: socket}
		to, err := net.ResolveUDPAddr("udp", r.Address)
		check(t, err)
		conn, err := quic.Dial(t.Context(), spy, to, &tls.Config{RootCAs: r.ca.Roots, NextProtos: []string{"h3"}}, nil)
		check(t, err)
		check(t, conn.CloseWithError(0, ""))
		expect(t, "the server ID", fmt.Sprint(decoder.Decode(*spy.id.Load(), new(quiclb.Scratch))), want)
	}
	if err := apply(`{server_id: "0a", nonce_length: 4}`); err == nil || !strings.Contains(err.Error(), "length") {
		t.Errorf("a reload to another length of ID: %v", err)
	}
}
