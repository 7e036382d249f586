package control_test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"go.uber.org/zap/zaptest/observer"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/loopback"
	"example.com/fwd/internal/lab/pki"
	"example.com/fwd/internal/ops/screen"
)

// checkAgreement fails unless every output shows the status's verdict, which it returns.
func checkAgreement(t *testing.T, f *loopback.Fwd) (admin.Status, error) {
	status := f.MustStatus()
	node, err := f.Node(t.Context())
	check(t, err)
	_, notReady := f.Probe("/readyz")
	if fmt.Sprint(node) != fmt.Sprint(status.Node) || node.Ready != (node.State != admin.Failing) || node.Reason != status.NotReady ||
		node.Ready != (notReady == nil) || !node.Ready && !strings.Contains(notReady.Error(), node.Reason) {
		return status, fmt.Errorf("fwd ready has %+v, the status %+v and %q, and /readyz %v", node, status.Node, status.NotReady, notReady) //nolint:errorlint // it may be nil
	}

	metrics, err := f.Probe("/metrics")
	check(t, err)
	out, err := os.Create(filepath.Join(f.Dir, "screen"))
	check(t, err)
	defer out.Close()
	check(t, screen.Viewer{Fetch: f.Status, Out: out, All: true, Interval: 1}.Show(t.Context()))
	text, err := os.ReadFile(out.Name())
	check(t, err)
	shown := metrics + strings.Join(strings.Fields(string(text)), " ")
	want := []string{fmt.Sprintf("fwd_ready %d", map[bool]int{true: 1}[node.Ready]), fmt.Sprintf("fwd_node_state{state=%q} 1", node.State), "state " + string(node.State)}
	for _, reason := range node.Reasons {
		want = append(want, fmt.Sprintf("fwd_node_reason{reason=%q} 1", reason.Code))
		if !slices.ContainsFunc(status.Warnings, func(w admin.Warning) bool { return w.Code == reason.Code }) {
			return status, fmt.Errorf("no warning has the code %s", reason.Code)
		}
	}
	for _, warning := range status.Warnings {
		want = append(want, warning.Text)
	}
	for _, s := range status.Services {
		want = append(want, fmt.Sprintf(`fwd_service_state{service=%q,family="ipv4",state=%q} 1`, s.Name, s.State), string(s.State)+" tcp "+s.Listen[0])
	}
	for _, part := range want {
		if !strings.Contains(shown, part) {
			return status, fmt.Errorf("neither the metrics nor the screen have %s", part)
		}
	}
	return status, nil
}

// A service's state is worked out here from real requests, and not from its pools.
func TestEveryOutputShowsTheVerdictThatClientsSee(t *testing.T) {
	t.Parallel()
	f, random := loopback.New(t), rand.New(rand.NewPCG(1, 7))
	addresses := []string{f.Address, loopback.FreeAddress(t)}
	backends := []*loopback.Backend{loopback.NewBackend(t, "p0"), loopback.NewBackend(t, "p1"), loopback.NewBackend(t, "p2")}
	seen := map[admin.State]bool{}
	for round := range 30 {
		// Only the last pool can panic. The others refuse requests while their backend fails.
		file := "pools:\n"
		for i, b := range backends {
			b.Fail.Store(random.IntN(2) == 0)
			file += fmt.Sprintf("  %s: {backends: [%s], %s, panic_threshold: %d}\n", b.Name, b.Address, loopback.Health, i/2*50)
		}
		file += "services:\n"
		uses := make([][]*loopback.Backend, len(addresses))
		for i, address := range addresses {
			routes := "{match: {path: /own}, respond: {status: 200}}"
			for _, b := range backends {
				if random.IntN(5) < 2 {
					uses[i], routes = append(uses[i], b), routes+fmt.Sprintf(", {match: {path: /%s}, pool: %[1]s}", b.Name)
				}
			}
			file += fmt.Sprintf("  s%d: {mode: http, listen: %q, routes: [%s]}\n", i, address, routes)
		}
		if round == 0 {
			_, err := f.Write(file).StartInProcess(nil)
			check(t, err)
		}
		check(t, f.Apply(file))
		drained, order := random.IntN(5) == 0, f.EnableNode
		if drained {
			order = f.DrainNode
		}
		check(t, errorOf(order(t.Context())))
		for _, b := range backends {
			f.AwaitState(b.Name, b, map[bool]string{true: "down", false: "up"}[b.Fail.Load()])
		}

		loopback.Eventually(t, func() error {
			status, err := checkAgreement(t, f)
			var want []admin.State
			anyAnswer := len(uses[0])+len(uses[1]) == 0
			for i, address := range addresses {
				state, answered := admin.Serving, len(uses[i]) == 0
				for _, b := range uses[i] {
					_, refused := loopback.Get("", address+"/"+b.Name)
					answered, anyAnswer = answered || refused == nil, anyAnswer || refused == nil
					if b.Fail.Load() {
						state = admin.Degraded
					}
				}
				if !answered {
					state = admin.Failing
				}
				want = append(want, state)
			}
			node := admin.Serving
			if drained || !anyAnswer {
				node = admin.Failing
			} else if want[0] != admin.Serving || want[1] != admin.Serving {
				node = admin.Degraded
			}
			if got := []admin.State{status.Services[0].State, status.Services[1].State}; !slices.Equal(got, want) || status.Node.State != node {
				return fmt.Errorf("the services are %s, want %s; the node is %+v, want %s, with:\n%s", got, want, status.Node, node, file)
			}
			seen[node] = true
			return err
		})
	}
	if len(seen) != len(admin.States) {
		t.Errorf("the node was only ever %v", seen)
	}
}

// awaitWeaknesses waits until the node is ready, with exactly these reasons to be degraded.
func awaitWeaknesses(t *testing.T, f *loopback.Fwd, want ...string) {
	t.Helper()
	loopback.Eventually(t, func() error {
		status, err := checkAgreement(t, f)
		var got []string
		for _, reason := range status.Node.Reasons {
			got = append(got, reason.Code)
		}
		slices.Sort(got)
		if !slices.Equal(got, want) || !status.Node.Ready {
			return fmt.Errorf("the node is %+v, want %s", status.Node, want)
		}
		return err
	})
}

func TestWhatWeakensAPromiseDegradesTheNodeUntilItIsMended(t *testing.T) {
	r := newRig(t, "", "")
	awaitWeaknesses(t, r.Fwd)

	const secret = "hunter2"
	if err := r.Apply(r.config(secret+": 1", "")); err == nil {
		t.Fatal("an unknown key was accepted")
	}
	awaitWeaknesses(t, r.Fwd, "reload_refused")
	if public, err := r.Probe("/v1/status"); err != nil || strings.Contains(public, secret) {
		t.Errorf("admin.listen quotes the file: %s, %v", public, err)
	}

	// A file in the folder's place makes every save fail.
	check(t, os.Rename(r.StateDir, r.StateDir+".away"))
	check(t, os.WriteFile(r.StateDir, nil, 0o600))
	check(t, r.Apply(r.config("policy: round_robin", "")))
	if _, err := r.Drain(t.Context(), "app", r.a.Address); err == nil {
		t.Error("an unsaved drain was not reported")
	}
	awaitWeaknesses(t, r.Fwd, "history_unsaved", "orders_unsaved")
	check(t, os.Remove(r.StateDir))
	check(t, os.Rename(r.StateDir+".away", r.StateDir))
	check(t, errorOf(r.Rollback(t.Context(), 0)))
	awaitWeaknesses(t, r.Fwd, "rolled_back")
	check(t, errorOf(r.Reload(t.Context())))
	awaitWeaknesses(t, r.Fwd)
}

func TestAServiceIsDegradedByItsCertificateOrAccessLog(t *testing.T) {
	pair := pki.New(t).Issue("127.0.0.1")
	r := newRig(t, "", "tls: {certificates: ["+pair.YAML()+"]}")
	chain, err := os.ReadFile(pair.CertFile)
	check(t, err)
	check(t, os.WriteFile(pair.CertFile, []byte("torn"), 0o600))
	awaitWeaknesses(t, r.Fwd, "certificate")
	check(t, os.WriteFile(pair.CertFile, chain, 0o600))
	awaitWeaknesses(t, r.Fwd)

	check(t, r.Apply(r.config("", "access_log: /dev/full")))
	r.awaitServedBy("a", "b")
	awaitWeaknesses(t, r.Fwd, "access_log_lost")
}

func TestALoggerThatBlocksDelaysNothing(t *testing.T) {
	t.Parallel()
	r := &rig{t: t, a: loopback.NewBackend(t, "a"), b: loopback.NewBackend(t, "b"), Fwd: loopback.New(t)}
	core, lines := observer.New(zap.InfoLevel)
	open := make(chan struct{})
	stop, err := r.Write(r.config("", "")).StartInProcess(zap.New(core, zap.Hooks(func(zapcore.Entry) error { <-open; return nil })))
	check(t, err)
	r.a.Fail.Store(true)
	r.awaitServedBy("b")
	check(t, errorOf(r.Reload(t.Context())))
	close(open)
	stop()
	if lines.FilterMessage("reloaded").Len() != 1 || lines.FilterMessage("stopping").Len() != 1 {
		t.Errorf("the log was not flushed: %v", lines.All())
	}
}
