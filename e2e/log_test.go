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
						return fmt.Errorf("got %q and %w, want the %s", body, err, want)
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
	n.start("services: {s: {mode: http, listen: \"127.0.0.1:8080\", routes: [{respond: {status: 200}}]}}\n")
	n.check(fifo.Close()) // without a reader, every write fails
	n.awaitText("/metrics", `fwd_node_reason{reason="log_lost"} 1`)
	if status := n.status(); status.Log.Lost == 0 || !status.Node.Ready {
		t.Errorf("%+v, %+v", status.Log, status.Node)
	}

	fifo, err := os.Open(fifo.Name())
	n.check(err)
	defer fifo.Close()
	n.check(fifo.SetReadDeadline(time.Now().Add(time.Minute)))
	line := ""
	for lines := bufio.NewReader(fifo); !strings.Contains(line, "lines were lost"); {
		line, err = lines.ReadString('\n')
		n.check(err)
	}
	lost := n.status().Log.Lost
	expectText(t, line, fmt.Sprintf(`"lines": %d}`, lost))
	n.awaitText("/metrics", fmt.Sprintf("fwd_log_lost_total %d\n", lost))
	n.awaitText("/metrics", `fwd_node_state{state="serving"} 1`)
}

func (n *httpNode) awaitText(path, want string) {
	n.t.Helper()
	labtest.Eventually(n.t, func() error {
		if text := n.curl("http://127.0.0.1:9470" + path); !strings.Contains(text, want) {
			return fmt.Errorf("%s lacks %s", path, want)
		}
		return nil
	})
}

func TestFailedStartEndsThoughItsLogIsBlocked(t *testing.T) {
	n := newHTTPNode(t)
	n.blockOutput()
	n.write("services: 7\n")
	n.check(n.Launch())
	expectExit(t, n.Process, 1)
	n.Process = nil
}
