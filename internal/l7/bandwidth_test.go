package l7_test

import (
	"io"
	"net/http"
	"strings"
	"testing"
	"time"
)

// At 8 Mbit/s a byte takes a microsecond, and the first 250 ms are free.
const pacedService, freeTime = "rate_limits: {bandwidth: 8Mbit/s}", 250 * time.Millisecond

func expectPaced(t *testing.T, began time.Time, bytes int) {
	t.Helper()
	if took := time.Since(began); took+freeTime < time.Duration(bytes)*time.Microsecond {
		t.Errorf("%d bytes passed in %s", bytes, took)
	}
}

func TestBandwidthPacesBothDirectionsTogether(t *testing.T) {
	content := strings.Repeat("x", 300_000)
	eachVersionPair(t, pacedService, func(w http.ResponseWriter, req *http.Request) {
		body, _ := io.ReadAll(req.Body)
		_, _ = w.Write(body)
	}, func(t *testing.T, r *fixture, c client, _ int) {
		began := time.Now()
		expect(t, "whether the echo is whole", c.send(c.request(http.MethodPost, "/", strings.NewReader(content))).body == content, true)
		expectPaced(t, began, 2*len(content))
		expect(t, "the limit in the status", r.MustStatus().Services[0].Bandwidth, "8Mbit/s")
	})
}

func TestBandwidthPacesHeadsAndTunnels(t *testing.T) {
	t.Parallel()
	r := newFixture(t).serve("", pacedService, rawServer(t, func(w rawConn) {
		for {
			req, err := http.ReadRequest(w.reader)
			if err != nil {
				return
			} else if req.Header.Get("Upgrade") != "" {
				break
			}
			w.send("HTTP/1.1 204 No Content\r\n\r\n")
		}
		w.send("HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: tcp\r\n\r\n" + strings.Repeat("x", 500_000))
	}))
	began, w := time.Now(), r.dial("")
	for range 10 {
		expect(t, "the status", w.send("GET / HTTP/1.1\r\nHost: a\r\nCookie: "+strings.Repeat("c", 50_000)+"\r\n\r\n").response().status, http.StatusNoContent)
	}
	expectPaced(t, began, 500_000)
	w.send("GET / HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: tcp\r\n\r\n")
	expect(t, "the bytes in the tunnel", strings.Count(strings.SplitN(w.readToEOF(), "\r\n\r\n", 2)[1], "x"), 500_000)
	expectPaced(t, began, 1_000_000)
}
