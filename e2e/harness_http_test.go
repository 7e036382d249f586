package e2e

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/pki"
	"example.com/fwd/internal/lab/site"
)

const nobody = 65534

// httpNode is a fwd without a dataplane, on a host that it shares with its
// backends and clients unless a test gives it another.
type httpNode struct {
	*site.Fwd
	t    *testing.T
	host *lab.Host
	ca   *pki.Authority
}

// newHTTPNode also marks the test as parallel.
func newHTTPNode(t *testing.T) *httpNode {
	withoutOffload(t)
	t.Parallel()
	l := labtest.New(t)
	return httpNodeOn(t, l, labtest.Host(t, l, "node"))
}

func httpNodeOn(t *testing.T, l *lab.Lab, host *lab.Host) *httpNode {
	fwd, err := site.NewFwd(l, host, binary)
	labtest.Check(t, err)
	t.Cleanup(func() {
		if fwd.Process == nil {
			return
		}
		if err := fwd.Stop(); err != nil || t.Failed() {
			t.Errorf("fwd ended with %v, and logged:\n%.6000s", err, fwd.Output())
		}
	})
	return &httpNode{Fwd: fwd, t: t, host: host, ca: pki.New(t)}
}

func (n *httpNode) check(err error) {
	n.t.Helper()
	labtest.Check(n.t, err)
}

func (n *httpNode) dir() string { return filepath.Dir(n.Socket) }

// write writes the configuration file, adding the admin section and state_dir.
func (n *httpNode) write(format string, args ...any) {
	paths := fmt.Sprintf("admin: {socket: %s, listen: 127.0.0.1:9470}\nstate_dir: %s\n", n.Socket, n.StateDir())
	n.check(n.WriteFile(fmt.Appendf([]byte(paths), format, args...)))
	n.check(os.Chmod(n.ConfigFile, 0o644))
}

func (n *httpNode) start(format string, args ...any) {
	n.t.Helper()
	n.write(format, args...)
	n.check(n.Start(n.t.Context()))
}

// runAsNobody makes fwd run as the user nobody, from a copy of the binary that
// this user can read.
func (n *httpNode) runAsNobody() {
	program, err := os.ReadFile(binary)
	n.check(err)
	n.Binary = filepath.Join(n.dir(), "fwd")
	n.check(os.WriteFile(n.Binary, program, 0o755))
	n.check(os.Chown(n.dir(), nobody, nobody))
	n.Wrapper = []string{"setpriv", fmt.Sprint("--reuid=", nobody), fmt.Sprint("--regid=", nobody), "--clear-groups", "--pdeathsig=keep"}
}

func (n *httpNode) command(args ...string) string {
	n.t.Helper()
	output, err := n.Command(n.t.Context(), args...)
	n.check(err)
	return output
}

func (n *httpNode) status() admin.Status {
	n.t.Helper()
	status, err := n.Status(n.t.Context())
	n.check(err)
	return status
}

func (n *httpNode) curl(args ...string) string {
	n.t.Helper()
	output, err := n.host.Run(exec.Command("curl", append([]string{"-qsS", "--noproxy", "*", "--max-time", "20", "--cacert", n.ca.CertFile}, args...)...))
	if err != nil {
		n.t.Fatalf("curl %q: %v\n%s", args, err, output)
	}
	return output
}

func (n *httpNode) listen(address string) net.Listener {
	listener, err := n.host.Listen("tcp", address)
	n.check(err)
	return listener
}

// serveHTTP runs a backend until the test ends.
func serveHTTP(t *testing.T, host *lab.Host, address string, handler http.Handler) {
	listener, err := host.Listen("tcp", address)
	labtest.Check(t, err)
	server := &http.Server{Handler: handler}
	t.Cleanup(func() { server.Close() })
	go func() { _ = server.Serve(listener) }()
}

// reportingHandler answers with its name, the X-Real-Ip header and the body's length.
func reportingHandler(name string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		length, _ := io.Copy(io.Discard, r.Body)
		fmt.Fprintf(w, "%s %s %d\n", name, r.Header.Get("X-Real-Ip"), length)
	}
}

// transportOn opens a new connection from a host for each request.
func transportOn(host *lab.Host) *http.Transport {
	return &http.Transport{DialContext: host.Dial, DisableKeepAlives: true}
}

// adminTransport sends every request to an instance's admin socket.
func adminTransport(fwd *site.Fwd) *http.Transport {
	return &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", fwd.Socket)
	}}
}

// fetch returns the body of the response to a GET, whatever its status.
func fetch(ctx context.Context, transport http.RoundTripper, url string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, labtest.Timeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return "", err
	}
	response, err := transport.RoundTrip(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return string(body), err
}
