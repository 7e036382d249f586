package e2e

import (
	"bufio"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"example.com/fwd/internal/lab/labtest"
)

func TestOrdersAndStreamsPassToAndFromTheFirstRelease(t *testing.T) {
	n, released := newHTTPNode(t), releasedBinary(t)
	next := make(chan struct{})
	serveHTTP(t, n.host, "127.0.0.1:8081", reportingHandler("drained"))
	serveHTTP(t, n.host, "127.0.0.1:8082", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_ = http.NewResponseController(w).Flush()
		select {
		case <-next:
			fmt.Fprintln(w, "the end")
		case <-r.Context().Done():
		}
	}))
	n.Binary = released
	n.start("pools: {app: {backends: [127.0.0.1:8081, 127.0.0.1:8082]}}\nservices: {web: {listen: 127.0.0.1:8080, mode: http, pool: app}}\n")
	n.command("drain", "app", "127.0.0.1:8081")
	n.command("drain", "--node")
	n.command("block", "192.0.2.1")

	var streams []*bufio.Reader
	for i, to := range []string{binary, binary, released, binary} {
		response, err := (&http.Client{Transport: transportOn(n.host), Timeout: labtest.Timeout}).Get("http://127.0.0.1:8080/")
		n.check(err)
		defer response.Body.Close()
		streams = append(streams, bufio.NewReader(response.Body))
		n.command("block", fmt.Sprint("192.0.2.", i+2))
		n.command("unblock", fmt.Sprint("192.0.2.", i+1))
		n.command("upgrade", "--binary", to)
		status, blocks := n.status(), n.command("blocks")
		if !status.Node.Drained || status.Pools[0].Backends[0].DrainReason != "operator" || status.Access.Blocks != 1 || !strings.Contains(blocks, fmt.Sprint("192.0.2.", i+2)) {
			t.Fatalf("after upgrade %d the node is %+v, the backend %+v, and the blocks are\n%s", i+1, status.Node, status.Pools[0].Backends[0], blocks)
		}
	}
	close(next)
	for i, stream := range streams {
		if line, err := stream.ReadString('\n'); line != "the end\n" {
			t.Errorf("stream %d ended with %q: %v", i+1, line, err)
		}
	}
	n.command("enable", "--node") // it returns once the store is saved
	for _, name := range []string{"drains.json", "blocks.json", "node-drained.json"} {
		if _, err := os.Stat(filepath.Join(n.StateDir(), name)); err == nil {
			t.Error(name, "is left")
		}
	}
	n.Binary = binary
	n.command("stop")
}
