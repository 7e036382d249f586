package e2e

import (
	"bufio"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/lab/labtest"
)

// blockOutput sends fwd's standard output and error to a FIFO that is full, and returns that.
func (n *httpNode) blockOutput() *os.File {
	path := filepath.Join(n.dir(), "log")
	n.check(unix.Mkfifo(path, 0o600))
	fifo, err := os.OpenFile(path, os.O_RDWR, 0)
	n.check(err)
	n.t.Cleanup(func() { fifo.Close() })
	raw, err := fifo.SyscallConn()
	n.check(err)
	n.check(raw.Control(func(fd uintptr) {
		for err == nil {
			_, err = unix.Write(int(fd), []byte(strings.Repeat("\n", 4096)))
		}
	}))
	n.Wrapper = []string{"sh", "-c", `exec "$@" >"$0" 2>&1`, path}
	return fifo
}

func TestBlockedLogsStallNothing(t *testing.T) {
	n := newHTTPNode(t)
	fifo := n.blockOutput()
	var sick atomic.Bool
	serveHTTP(t, n.host, "127.0.0.1:9001", http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if sick.Load() {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
		_, _ = io.WriteString(w, "primary")
	}))
	serveHTTP(t, n.host, "127.0.0.1:9002", reportingHandler("backup"))
	const file = `pools:
  app:
    backends: ["127.0.0.1:9001", {address: "127.0.0.1:9002", backup: true}]
    health: {type: http, interval: 50ms, timeout: 5s, rise: 1, fall: 1}
services:
  out: {mode: http, listen: "127.0.0.1:8080", pool: app, access_log: stdout}
  fifo: {mode: http, listen: "127.0.0.1:%d", pool: app, access_log: %s}
`
	failOver := func(port int) {
		t.Helper()
		for _, want := range []string{"backup", "primary"} {
			sick.Store(want == "backup")
			for _, port := range []int{8080, port} {
				labtest.Eventually(t, func() error {
					body, err := fetch(t.Context(), transportOn(n.host), fmt.Sprintf("http://127.0.0.1:%d/", port))
					if err != nil || !strings.HasPrefix(body, want) {
						return fmt.Errorf("got %q and %v, want the %s", body, err, want)
					}
					return nil
				})
			}
		}
	}
	n.start(file, 8081, fifo.Name())
	failOver(8081)
	n.write(file, 8082, fifo.Name())
	n.command("reload")
	failOver(8082)
	_, err := n.Upgrade(t.Context())
	n.check(err)
	failOver(8082)
	n.check(n.Stop())
}

func TestLostLogLinesAreCountedAndReported(t *testing.T) {
	n := newHTTPNode(t)
	fifo := n.blockOutput()
	const file = "services: {s: {mode: http, listen: \"127.0.0.1:8080\", routes: [{respond: {status: 200}}]}}\n"
	n.start(file)
	var mistakes strings.Builder // for a long line in the log
	for i := range 20 {
		fmt.Fprintf(&mistakes, "k%d%s: 1\n", i, strings.Repeat("k", 10_000))
	}
	n.write("%s", file+mistakes.String())
	labtest.Eventually(t, func() error {
		if _, err := n.Command(t.Context(), "reload"); n.status().Log.Lost == 0 {
			return fmt.Errorf("no line is lost after: %.100v", err)
		}
		return nil
	})
	n.write(file)
	n.command("reload")
	lost := n.status().Log.Lost
	expectText(t, n.curl("http://127.0.0.1:9470/metrics"), fmt.Sprintf("fwd_log_lost_total %d\n", lost))

	n.check(fifo.SetReadDeadline(time.Now().Add(time.Minute)))
	for lines, line := bufio.NewReader(fifo), ""; !strings.Contains(line, fmt.Sprintf(`"lines": %d}`, lost)); {
		var err error
		line, err = lines.ReadString('\n')
		n.check(err)
	}
}

func TestFailedStartEndsThoughItsLogIsBlocked(t *testing.T) {
	n := newHTTPNode(t)
	n.blockOutput()
	n.write("services: 7\n")
	n.check(n.Launch())
	expectExit(t, n.Process, 1)
	n.Process = nil
}
